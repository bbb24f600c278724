"""The forecast report's section on how a tree adds up."""

import numpy as np

from koopcast.distribution.distribution import Distribution
from koopcast.report.page import Html, number, remark, section, table
from koopcast.scoring import metrics

_MAX_PARENTS_LISTED = 200


def tree_section(forecast: Distribution) -> Html:
    if (tree := forecast.past.tree) is None:
        return Html()
    point, medians = forecast.wanted_point, forecast.wanted_quantiles([0.5])[..., 0]
    point_means = dict(zip(forecast.past.series, metrics.series_means(point), strict=True))
    median_means = dict(zip(forecast.past.series, metrics.series_means(medians), strict=True))
    rests, rows = tree.rest_of, []
    for name in sorted(tree.children, key=lambda name: (tree.depths[name], name))[:_MAX_PARENTS_LISTED]:
        children = [child for child in tree.children[name] if child != rests.get(name)]
        figures = (
            point_means[name],
            median_means[name],
            np.nansum([median_means[child] for child in tree.children[name]]),
        )
        rest = number(point_means[rests[name]], like=point_means[name]) if name in rests else ""
        cells = [number(figure, like=point_means[name]) for figure in figures]
        rows.append([name, tree.parents.get(name, ""), f"{len(children):,}", *cells, *([rest] if rests else [])])
    header = ["Parent", "Under", "Children", "Forecast", "Its own median", "Sum of its children's medians"]
    explanation = (
        "These are means over the horizon. Each parent's forecast is exactly the sum of its children's. It weighs "
        "its own median against theirs, by their past errors."
    )
    if rests:
        header.append("Of which its rest")
        explanation += " A rest is what a parent's meter reads beyond its children, such as losses."
    is_cut_short = len(rows) < len(tree.children)
    return section(
        "How does the network add up?",
        table(header, rows),
        remark(explanation),
        remark(f"These are the top {len(rows)} of {len(tree.children):,} parents.") if is_cut_short else "",
    )
