"""Makes a tree's point forecasts add up, by weighing each parent's own against its children's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from koopcast.aggregation.tree.branches import Branches
from koopcast.aggregation.tree.conflicts import without_conflicts
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.uncertainty import mint
from koopcast.uncertainty.levels import BAND, MEDIAN

_MOST_SAMPLES = 500
_LARGEST_ERROR = 5  # in mean sizes, so that one wild day does not set the weights
_INDEPENDENT_HOURS = 12  # errors any closer say much the same
_LEAST_SHARE_KNOWN = 0.3
_LEAST_CORRELATION = 0.1
_BAND_DEVIATIONS = 2.56  # the 80% band's width
_MOST_OVER_THE_BAND = 25  # a held-out variance, over that of today's band; generous, since spiky load has wild errors
_UNKNOWN = 1e4  # times its children's variance, for a parent with no forecast of its own
_OF_CHILDREN = "the sum of its children"


@dataclass(frozen=True)
class Reconciler:
    errors: np.ndarray  # [the fit's series, sample], on held-out days; all zero where there are too few
    shrinkage: np.ndarray  # one number

    @classmethod
    def of(cls, held_out: PastForecasts) -> Self:
        errors = (held_out.actual - held_out.forecast).reshape(len(held_out.actual), -1)
        errors = errors[:, ~np.isnan(errors).all(axis=0)]
        independent = errors.shape[1] * 24 / held_out.load.day / _INDEPENDENT_HOURS
        errors = errors[:, :: errors.shape[1] // _MOST_SAMPLES + 1 | 1]  # odd, so that it meets every hour
        if not errors.size:
            return cls(np.zeros((len(errors), 1), dtype=np.float32), np.array(1.0))
        share, errors = (~np.isnan(errors)).mean(axis=1, keepdims=True), np.nan_to_num(errors)
        errors = np.where(share >= _LEAST_SHARE_KNOWN, errors / np.sqrt(share.clip(min=_LEAST_SHARE_KNOWN)), 0)
        # Every series is scaled alike at such a time, so that the errors still add up.
        sizes = np.abs(errors).sum(axis=0)
        errors *= np.minimum(_LARGEST_ERROR * sizes.mean() / sizes.clip(min=1e-30), 1)
        return cls(errors.astype(np.float32), np.array(mint.shrinkage(errors, min(independent, errors.shape[1]))))

    def __call__(self, forecast: Distribution, fitted_rows: np.ndarray) -> Distribution:
        """`fitted_rows` gives each series' place among the fit's, or -1 for a new one."""
        forecast = _with_every_parent(forecast)
        branches = Branches.of(forecast)
        if not branches.children:
            return _noting_skipped(forecast)
        is_modelled = (forecast.status["status"] == "ok").to_numpy() & (fitted_rows >= 0)
        errors = self.errors[fitted_rows].astype(float) * is_modelled[:, None]
        forecast = without_conflicts(forecast, branches, errors)
        base = np.nan_to_num(forecast.point)
        levels = np.maximum(forecast.at_levels[..., BAND], forecast.floor[:, None, None])
        widths = np.nan_to_num(levels[..., 1] - levels[..., 0])
        errors, shared, own = self._covariance(forecast, branches, errors, widths)
        points = mint.reconciled(base, branches.children, shared, own + 1e-12 * (base**2).mean(axis=1))
        points = np.maximum(base + _reshared(points - base, branches, errors, widths), forecast.floor[:, None])
        for parent, children in branches.children.items():
            points[parent] = points[children].sum(axis=0)
        points[np.isnan(forecast.at_levels[..., MEDIAN])] = np.nan
        return _noting_skipped(replace(forecast, reconciled=points))

    def _covariance(
        self, forecast: Distribution, branches: Branches, errors: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors [series, sample]; the shrunk covariance's factor, likewise; and what its diagonal adds."""
        shrinkage, of_band = float(self.shrinkage), (widths**2).mean(axis=1) / _BAND_DEVIATIONS**2
        # A load that has since been switched off must not take a share of its parent's correction.
        shrunk = np.minimum(_MOST_OVER_THE_BAND * of_band / (errors**2).mean(axis=1).clip(min=1e-30), 1)
        errors = errors * np.sqrt(shrunk)[:, None]
        variances = (errors**2).mean(axis=1)
        own = np.where(variances > 0, shrinkage * variances, of_band) + 1e-30
        # Siblings' errors go together: the medians of spiky meters are all below their means. Shrinking that away
        # would make their sum look surer than it is, so it goes back on the diagonal.
        gains = np.ones(len(own))
        for parent, children in reversed(branches.children.items()):
            together = (errors[children].sum(axis=0) ** 2).mean() / max(variances[children].sum(), 1e-30)
            gains[children] = gains[parent] * max(together, 1) ** shrinkage
        own *= gains
        for parent, children in branches.children.items():
            if forecast.status["model"].iloc[parent] == _OF_CHILDREN:
                own[parent] = _UNKNOWN * (own + variances)[children].sum()
        return errors, errors * np.sqrt((1 - shrinkage) / errors.shape[1]), own


def _reshared(shifts: np.ndarray, branches: Branches, errors: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Sibling leaves share their shift by their covariance with their sum, at the spread that each has at that lead."""
    is_leaf = branches.is_leaf
    for leaves in (children[is_leaf[children]] for children in branches.children.values()):
        own, summed = errors[leaves], errors[leaves].sum(axis=0)
        correlations = own @ summed / (np.linalg.norm(own, axis=1) * np.linalg.norm(summed)).clip(min=1e-30)
        shares = widths[leaves] * correlations.clip(min=_LEAST_CORRELATION)[:, None] + 1e-30
        shifts[leaves] = shifts[leaves].sum(axis=0) * shares / shares.sum(axis=0)
    return shifts


def _with_every_parent(forecast: Distribution) -> Distribution:
    """A parent that has no forecast of its own, as when its meter has gone silent, gets its children's."""
    past, status, levels = forecast.past, forecast.status.copy(), forecast.at_levels
    assert past.tree is not None
    is_skipped = (status["status"] == "skipped").to_numpy().copy()
    for name, children in past.tree.children.items() if is_skipped.any() else ():
        [parent], rows = past.positions([name]), past.positions(children)
        if is_skipped[parent] and len(rows := rows[~is_skipped[rows]]):
            levels[parent], is_skipped[parent] = levels[rows].sum(axis=0), False
            status.loc[parent, ["status", "model"]] = "fallback", _OF_CHILDREN
    return replace(forecast, status=status, at_levels=levels)


def _noting_skipped(forecast: Distribution) -> Distribution:
    """A measured parent's rest takes up the load of a skipped child. Any other parent lacks it."""
    tree, reasons = forecast.past.tree, dict[str, list[str]]()
    assert tree is not None
    skipped = forecast.status["series"][forecast.status["status"] == "skipped"].tolist()
    if not (children := [name for name in skipped if name in tree.parents]):
        return forecast
    has_rest = set(tree.rest_of) - {tree.parents[name] for name in set(skipped) & set(tree.rests)}
    for child in children:
        above = child
        while (above := tree.parents.get(above, "")) and above not in has_rest:
            reasons.setdefault(above, []).append(child)
    lacking = (
        f"{listing(reasons, 5)} leave(s) out their load" if reasons else "their load counts towards their parents' rest"
    )
    return forecast.noting(
        f"{listing(children, 5)} have no forecast, so {lacking}. See status.csv.",
        {parent: f"it leaves out {listing(own, 5)}, for want of a forecast" for parent, own in reasons.items()},
    )
