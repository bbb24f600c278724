"""The section of a backtest's report, or a live record's, on the chances of passing the limits."""

from typing import Any

from koopcast.report.page import Html, number, remark, section, table, tag


def alerts_verdict(scores: dict[str, Any] | None) -> str | None:
    """`scores` is the key `alerts` of the metrics."""
    if not scores:
        return None
    return (
        f"A limit was passed in {scores['passed']:,} of {scores['days']:,} cases. The chances' Brier score is "
        f"{scores['brier']:.4f}, against {scores['brier_last_four_weeks']:.4f} for the last four weeks' frequency."
    )


def alerts_section(scores: dict[str, Any] | None) -> Html:
    if not scores:
        return Html()
    reliability = [
        [f"{row['from']:.0%} to {row['to']:.0%}", f"{row['days']:,}", *_shares(row, "chance", "passed")]
        for row in scores["reliability"]
    ]
    cuts = [
        [f"{row['over']:.0%}", f"{row['alerts']:,}", *_shares(row, "precision", "recall")] for row in scores["by_cut"]
    ]
    return section(
        "How good were the alerts?",
        tag("p", alerts_verdict(scores)),
        remark("A case is one limit on one forecast day. The Brier score is the mean squared error of the chances."),
        table(["Chance given", "Cases", "Mean chance", "Limit passed"], reliability),
        table(["Alert at a chance over", "Alerts", "Came true (precision)", "Passings foreseen (recall)"], cuts),
    )


def _shares(row: dict[str, Any], *keys: str) -> list[str]:
    return [number(row[key], "{:.0%}") for key in keys]
