"""The forecast's report."""

from pathlib import Path

from koopcast import metrics
from koopcast.inference.distribution import Distribution
from koopcast.durations import describe
from koopcast.report import charts
from koopcast.report.page import Html, chart, chooser, data_notes, number, remark, section, tag, write_page
from koopcast.report.selection import charted_series
from koopcast.report.track import past_forecasts_chart
from koopcast.inference.track import Track


def write_forecast_report(path: Path, forecast: Distribution, track: Track, notes: list[str]) -> None:
    load, model = forecast.past, forecast.config["name"]
    errors, naive_errors = (metrics.wape(values, track.actual) for values in (track.forecast, track.naive))
    bands = forecast.quantiles([0.05, 0.1, 0.9, 0.95])
    origin, horizon = load.values.shape[1], forecast.grid.shape[1]
    shown = max(horizon, 7 * load.day)
    span = load.rows(origin - shown, origin + horizon)

    def pane(at: int) -> Html:
        ours, naive = (number(error[at], "{:.1f}%") for error in (errors, naive_errors))
        times = charts.local_times(span, at)
        fan = [
            charts.line("load", times[:shown], span.values[at, :shown], charts.INK, width=1.2),
            *charts.band("90% band", times[shown:], bands[at, :, 0], bands[at, :, 3], 0.12),
            *charts.band("80% band", times[shown:], bands[at, :, 1], bands[at, :, 2], 0.2),
            charts.line("forecast", times[shown:], forecast.point[at], charts.BLUE),
        ]
        return tag(
            "div",
            section(
                "What will the load be?",
                chart(charts.figure(fan, charts.clock_name(load, at), load.unit or "Load")),
            ),
            section(
                "How has this model done here lately?",
                tag("p", f"It missed by {ours} of load. Last week repeated missed by {naive}."),
                chart(past_forecasts_chart(track.load, track, at)),
                remark("These days were held out of the fit, but guided its settings. A backtest is stricter."),
            ),
        )

    write_page(
        path,
        f"Load forecast: {load.series[0] if len(load.series) == 1 else f'{len(load.series):,} series'}",
        f"{describe(horizon * load.step)} from {load.label(origin)}, by {model}.",
        chooser("Series", [(label, pane(at)) for at, label in charted_series(load, errors)]),
        data_notes(notes),
    )
