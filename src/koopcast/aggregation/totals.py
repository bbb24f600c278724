"""Which of a panel's series make up its total."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from koopcast.aggregation.sum_columns import find_sums
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing


@dataclass(frozen=True)
class TotalContents:
    included: np.ndarray  # [series]; all false if there is no total
    sums: list[str]  # left out as sums of others; with a tree, the declared roots, whose parts are left out too
    unclear: list[str]  # series that may be sums of others; if there are any, there is no total
    skipped: list[str]  # left out, since they have no forecast
    of_roots: bool = False  # whether the total is the sum of a tree's roots
    outside: Sequence[str] = ()  # series outside the tree; left out, since the tree may hold their load already

    @property
    def root(self) -> int | None:
        """The row of the one series that is the total, if one is."""
        return int(self.included.argmax()) if self.of_roots and self.included.sum() == 1 else None

    @property
    def warnings(self) -> list[str]:
        return [self.description()] if self.unclear or self.outside or (self.of_roots and self.sums) else []

    def description(self) -> str:
        if self.unclear:
            known = ",".join(self.sums + self.unclear)
            return (
                f"There is no total, since {listing(self.unclear)} may or may not hold other series' load. "
                f"Name the series that do, as in sums=[{known}], or set sums=[] if none does."
            )
        reasons = {
            "as a sum of others": self.sums,
            "for want of a forecast": self.skipped,
            "as outside the tree": self.outside,
        }
        left_out = (f" Left out {why}: {listing(names)}." for why, names in reasons.items() if names)
        if self.of_roots:
            roots = "its root" if self.root is not None else f"the sum of its {self.included.sum():,} roots"
            return f"The series form a tree, and the total is {roots}.{''.join(left_out)}"
        return f"The total holds {self.included.sum():,} of the {len(self.included):,} series.{''.join(left_out)}"


def total_contents(past: LoadData, active: np.ndarray, declared: Sequence[str] | None) -> TotalContents:
    """`active` holds the rows of the series that have a forecast. `declared` is the `sums` key, if it was given."""
    if past.tree:  # the total is the sum of the tree's roots
        check_declared(declared or (), past.series)
        is_root = np.isin(past.series, [name for name in past.tree.children if name not in past.tree.parents])
        is_declared, is_active = np.isin(past.series, declared or ()), np.isin(np.arange(len(past.series)), active)
        left_out, lacking = (list(compress(past.series, is_root & one)) for one in (is_declared, ~is_active))
        outside = [name for name in past.series if name not in past.tree.depths]
        return TotalContents(is_root & is_active & ~is_declared, left_out, [], lacking, True, outside)
    if len(past.series) == 1 and not declared:
        sums = unclear = active[:0]
    elif declared is None:
        sums, unclear = (np.intersect1d(np.flatnonzero(found), active) for found in find_sums(past))
    else:
        check_declared(declared, past.series)
        sums, unclear = past.positions(declared), active[:0]
    included = np.isin(np.arange(len(past.series)), np.setdiff1d(active, sums)) & (not len(unclear))
    skipped = np.setdiff1d(np.arange(len(past.series)), active)
    names = [[past.series[at] for at in rows] for rows in (sums, unclear, skipped)]
    return TotalContents(included, names[0], names[1], names[2])


def check_declared(sums: Sequence[str], series: Sequence[str]) -> None:
    if unknown := [name for name in sums if name not in series]:
        raise KoopcastError(f"sums names {listing(unknown)}, but the series are {listing(series)}.")
