"""Checks that the adjustments and the limits name only series that exist."""

from collections.abc import Collection
from dataclasses import replace

from koopcast.data.adjustments import parents_added_to
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing, suggestion


def name_of_total(series: Collection[str]) -> str:
    """The name of a panel's total, which none of its series has."""
    name = "total"
    while name in series:
        name = f"grand {name}"
    return name


def check_named_series(load: LoadData) -> None:
    if faults := without_unknown_series(load)[1]:
        raise KoopcastError(faults[0])


def without_unknown_series(load: LoadData) -> tuple[LoadData, list[str]]:
    """The load without the adjustments and limits that cannot apply to it, and a message for each kind of fault."""
    if not (load.adjustments or load.limits):
        return load, []
    tree, faults = load.tree, []
    known = {*load.series, *(tree.children if tree else ())}
    totals = {name_of_total(load.series)} if len(known) > 1 else set()
    adjusted = {one.series for one in load.adjustments or () if one.series is not None}
    unknown = {"adjustments": sorted(adjusted - known), "limits": sorted(set(load.limits or ()) - known - totals)}
    for key, names in unknown.items():
        if names:
            faults.append(
                f"data.{key} names {listing(names, 5)}, which the data lacks.{suggestion(names[0], known)} The series "
                f"are {listing(load.series, 5)}. Mend or remove those rows."
            )
    # A tree that is not yet settled will give every measured parent the rest that it needs.
    with_a_rest = set(tree.rest_of) if tree and tree.is_settled else set(load.series)
    if only_sums := sorted(parents_added_to(load.adjustments, tree) - with_a_rest):
        faults.append(
            f"data.adjustments adds load to {listing(only_sums, 5)}, which is only the sum of its children. Name the "
            "child that gets the load. If the parent has a meter of its own, you may train again with this table."
        )
    absent = adjusted - known
    adjustments = load.adjustments and tuple(
        one for one in load.adjustments if one.series not in absent and not (one.add and one.series in only_sums)
    )
    limits = load.limits and {name: own for name, own in load.limits.items() if name not in unknown["limits"]}
    return replace(load, adjustments=adjustments, limits=limits), faults
