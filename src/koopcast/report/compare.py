"""The comparison's report."""

import math
from pathlib import Path

import numpy as np

from koopcast.evaluation.compare import Comparison
from koopcast.report import charts
from koopcast.report.backtest import SCORE_REMARK, backtest_subtitle, weather_caveats
from koopcast.report.page import chart, chooser, data_notes, number, remark, section, table, warning, write_page
from koopcast.report.past_forecasts import error_by_lead_chart, forecast_colour, past_forecasts_chart, series_to_chart
from koopcast.report.selection import selection_remark
from koopcast.scoring import metrics

LEADERBOARD_HEADER = ["Model", "WAPE", "Gap to best", "95% interval", "Bias", "CRPS", "In 80% band", "Seconds"]


def leaderboard_rows(comparison: Comparison) -> list[list[str]]:
    rows = []
    for rank, row in enumerate(comparison.leaderboard().head(len(comparison.entrants)).itertuples()):
        interval = f"{row.gap_low:+.2f} to {row.gap_high:+.2f}" if np.isfinite(row.gap_low) else "too few origins"
        gap = [number(row.gap, "{:+.2f}"), interval] if rank else ["", ""]
        scores = [number(row.crps, "{:.2f}%"), number(row.coverage, "{:.0f}%"), number(row.seconds, "{:.1f}")]
        rows.append([row.model, number(row.wape, "{:.2f}%"), *gap, number(row.bias, "{:+.2f}%"), *scores])
    return rows


def rival_caveats(comparison: Comparison) -> list[str]:
    """A note if the rival covers only some of the steps; otherwise an empty list."""
    scores = comparison.best.metrics.get("rival")
    if scores is None or not 0 < scores["share"] < 100:
        return []
    return [
        f"{scores['name']} has {math.floor(scores['share'])}% of the steps. Its score, and gaps to it, are on those."
    ]


def write_compare_report(path: Path, comparison: Comparison, notes: list[str]) -> None:
    best = comparison.best
    forecasts = {name: entrant.forecast for name, entrant in comparison.entrants.items()}
    past = best.past_forecasts
    by_lead = error_by_lead_chart(best, forecasts)
    charted = series_to_chart(past)
    latest = [(best.load.series[series], chart(past_forecasts_chart(past, series, forecasts))) for series in charted]
    write_page(
        path,
        "Comparison of models",
        backtest_subtitle(best),
        *(warning(f"{model} failed: {why}") for model, why in comparison.failures.items()),
        *map(warning, [*weather_caveats(best), *comparison.warnings]),
        section(
            "Which model did best?",
            table(LEADERBOARD_HEADER, leaderboard_rows(comparison)),
            remark(f"{SCORE_REMARK} A gap whose interval holds zero could be luck."),
            *map(remark, rival_caveats(comparison)),
        ),
        section(
            "What did they forecast?",
            remark("These are the latest forecasts. Click a name to hide its line."),
            selection_remark(charted, len(best.load.series), "the worst, then the largest"),
            chooser("Series", latest),
        ),
        section("How does error grow with the lead?", chart(by_lead)) if by_lead else "",
        section(
            "How much does error vary between forecasts?",
            remark("Each box holds the middle half of the forecasts, and its whiskers nine in ten."),
            chart(_error_box_plot(forecasts, best.past_forecasts.actual)),
        ),
        data_notes(notes),
    )


def _error_box_plot(forecasts: dict[str, np.ndarray], actual: np.ndarray) -> charts.Chart:
    """A box for each model, over the WAPEs of every pair of a series and an origin."""
    boxes = []
    for index, (model, forecast) in enumerate(forecasts.items()):
        errors = metrics.wape(*(values.reshape(-1, actual.shape[-1]) for values in (forecast, actual)))
        if np.isnan(errors).all():  # the load is zero throughout
            continue
        quantiles = charts.values(np.nanquantile(errors, [[0.05], [0.25], [0.5], [0.75], [0.95]]))
        box_edges = dict(zip(("lowerfence", "q1", "median", "q3", "upperfence"), quantiles, strict=True))
        boxes.append(
            {"type": "box", "name": charts.escaped(model), "y": [charts.escaped(model)], "orientation": "h"}
            | {"marker": {"color": forecast_colour(index)}}
            | box_edges
        )
    layout: charts.Chart = {"xaxis": {"rangemode": "tozero"}, "yaxis": {"autorange": "reversed"}, "showlegend": False}
    return charts.figure(
        boxes, "Error of one forecast, % of load", hovermode="closest", height=140 + 44 * len(boxes), **layout
    )
