"""The analysis report's sections on a kernel Koopman model."""

import numpy as np
import pandas as pd

from koopcast.evaluation.analysis.common import Tables
from koopcast.report import charts
from koopcast.report.page import Html, chart, chooser, number, remark, section, table, tag

_MODES_SHOWN = 8
_CLUSTERS_SHOWN = 12
_MAP_LAYOUT: charts.Chart = {"x": "Longitude", "y": "Latitude", "hovermode": "closest", "height": 420}


def kernel_sections(tables: Tables) -> list[Html]:
    if "clusters" not in tables:
        return []
    clusters = tables["clusters"]
    plots = [
        chart(
            charts.figure(_dots_by_cluster(clusters, "phate_1", "phate_2"), "PHATE 1", "PHATE 2", hovermode="closest")
        )
    ]
    if "latitude" in clusters:
        plots.append(chart(charts.figure(_dots_by_cluster(clusters, "longitude", "latitude"), **_map_layout(clusters))))
    panes = []
    for cluster, size in clusters["cluster"].value_counts().head(_CLUSTERS_SHOWN).items():
        cluster_tables = {name: rows[rows["cluster"] == cluster] for name, rows in tables.items() if "cluster" in rows}
        panes.append((f"{cluster} ({size} series)", _cluster_section(cluster_tables)))
    return [
        section("Which series move alike?", remark("Series that lie close together share one Koopman model."), *plots),
        chooser("Cluster", panes),
    ]


def _dots_by_cluster(clusters: pd.DataFrame, x: str, y: str) -> list[charts.Trace]:
    return [
        charts.dots(f"cluster {name}", rows[x], rows[y], labels=rows["series"])
        for name, rows in clusters.groupby("cluster")
    ]


def _map_layout(places: pd.DataFrame) -> charts.Chart:
    """The layout of a map. Latitude is stretched, so that a kilometre has the same length along both axes."""
    stretch = 1 / np.cos(np.radians(np.nan_to_num(places["latitude"].mean())))
    return _MAP_LAYOUT | {"yaxis": {"scaleanchor": "x", "scaleratio": float(stretch)}}


def _cluster_section(tables: Tables) -> Html:
    modes = (
        tables["modes"].drop(columns="series").groupby("mode").mean().sort_values("relative_amplitude", ascending=False)
    )
    names = {
        mode: charts.period_name(hours) if hours > 0 else "no cycle" for mode, hours in modes["period_hours"].items()
    }
    rows = [
        [
            names[mode.Index],
            number(100 * mode.relative_amplitude, "{:.1f}%"),
            number(mode.residual, "{:.2f}"),
            "yes" if mode.used else "no",
        ]
        for mode in modes.head(12).itertuples()
    ]
    panes = [(f"{names[mode]} (no. {mode})", _mode_pane(tables, mode)) for mode in modes.index[:_MODES_SHOWN]]
    matrix = tables["evolution"].pivot(index="from_state", columns="to_state", values="value")
    heat = {"type": "heatmap", "z": charts.values(matrix), "x0": 1, "y0": 1, "colorscale": "RdBu", "zmid": 0}
    square = {"xaxis": {"constrain": "domain"}, "yaxis": {"autorange": "reversed", "scaleanchor": "x"}}
    noise = tables["noise"].head(60)
    bars = [charts.bars(kind, noise["series"], noise[kind]) for kind in ("modal", "innovation")]
    return section(
        "What are the cluster's modes?",
        table(["Period", "Amplitude, share of load", "Residual", "Used to forecast"], rows),
        remark("A residual near 0 marks a true cycle. Near 1, the mode loses its phase within a week: it is spurious."),
        chooser("Mode", panes) if panes else "",
        tag("h3", "The evolution matrix"),
        remark("True cycles turn on their own, as two-by-two blocks along the diagonal."),
        chart(charts.figure([heat], "To state", "From state", hovermode="closest", height=400, **square)),
        tag("h3", "The noise that the modes leave"),
        remark("Modal noise has the modes' spatial patterns. Innovation noise does not, like a meter's own error."),
        chart(charts.figure(bars, y="RMS, in standard deviations of load", xaxis={"type": "category"})),
    )


def _mode_pane(tables: Tables, mode: int) -> Html:
    """Charts of one mode: its spectrum, its course over time, and its amplitude in each series."""
    course = tables["mode_courses"][tables["mode_courses"]["mode"] == mode]
    stamps = pd.to_datetime(course["timestamp"], utc=True)
    step_hours = (stamps.iloc[1] - stamps.iloc[0]) / pd.Timedelta("1h")
    amplitudes = np.abs(np.fft.rfft(course["value"].to_numpy()))[1:] * 2 / len(course)
    spectrum = charts.line(
        "spectrum", len(course) * step_hours / np.arange(1, len(amplitudes) + 1), amplitudes, charts.BLUE
    )
    time_course = charts.line("time course", course["timestamp"].str[:16], course["value"], charts.BLUE, width=1)
    footprint = tables["modes"][tables["modes"]["mode"] == mode].merge(tables["clusters"], on="series")
    percent = 100 * footprint["relative_amplitude"]
    if "latitude" in footprint:
        marks = charts.dots("", footprint["longitude"], footprint["latitude"], labels=footprint["series"])
        marks["marker"] = {
            "size": 14,
            "color": charts.values(percent),
            "colorscale": "Viridis",
            "colorbar": {"title": {"text": "% of load"}},
        }
        spatial = charts.figure([marks], **_map_layout(footprint))
    else:
        shown = [charts.bars("amplitude", footprint["series"][:60], percent[:60])]
        spatial = charts.figure(shown, y="Amplitude, % of load", xaxis={"type": "category"}, height=300)
    return tag(
        "div",
        chart(charts.figure([spectrum], "Period", "Spectrum", xaxis=charts.PERIOD_AXIS, height=300)),
        chart(charts.figure([time_course], y="Time course", height=300)),
        chart(spatial),
    )
