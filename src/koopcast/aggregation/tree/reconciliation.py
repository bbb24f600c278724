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

_MOST_SAMPLES = 500  # of held-out errors for each series, which the saved model keeps
_LARGEST_ERROR = (
    5  # errors are clipped at this many times their mean size, so that one wild day does not set the weights
)
_INDEPENDENT_HOURS = 12  # errors that are closer than this count as one sample
_LEAST_SHARE_KNOWN = 0.3  # a series with fewer known errors is weighed by its band instead
_LEAST_CORRELATION = 0.1  # so that every leaf takes some share of its siblings' shift
_BAND_DEVIATIONS = 2.56  # the 80% band's width, in standard deviations
# A held-out variance is capped at this many times that of today's band. The cap is high, to allow for spiky load.
_MOST_OVER_THE_BAND = 25
_UNKNOWN = 1e4  # a parent with no forecast of its own gets this many times its children's variance
_OF_CHILDREN = "the sum of its children"


@dataclass(frozen=True)
class Reconciler:
    """Weighs the nodes by their held-out errors, with minimum-trace reconciliation (`uncertainty/mint.py`)."""

    errors: np.ndarray  # [the fit's series, sample], on held-out days; all zero where there are too few
    shrinkage: np.ndarray  # one number: the weight on the covariance's diagonal

    @classmethod
    def of(cls, held_out: PastForecasts) -> Self:
        errors = (held_out.actual - held_out.forecast).reshape(len(held_out.actual), -1)
        errors = errors[:, ~np.isnan(errors).all(axis=0)]
        independent = errors.shape[1] * 24 / held_out.load.day / _INDEPENDENT_HOURS
        errors = errors[:, :: errors.shape[1] // _MOST_SAMPLES + 1 | 1]  # an odd stride visits every hour
        if not errors.size:
            return cls(np.zeros((len(errors), 1), dtype=np.float32), np.array(1.0))
        share, errors = (~np.isnan(errors)).mean(axis=1, keepdims=True), np.nan_to_num(errors)
        errors = np.where(share >= _LEAST_SHARE_KNOWN, errors / np.sqrt(share.clip(min=_LEAST_SHARE_KNOWN)), 0)
        # At a time of wild errors, all series are scaled down by one factor, so that their errors still add up.
        sizes = np.abs(errors).sum(axis=0)
        errors *= np.minimum(_LARGEST_ERROR * sizes.mean() / sizes.clip(min=1e-30), 1)
        return cls(errors.astype(np.float32), np.array(mint.shrinkage(errors, min(independent, errors.shape[1]))))

    def __call__(self, forecast: Distribution, fitted_rows: np.ndarray) -> Distribution:
        """The forecast, with points that add up. `fitted_rows` is each series' row in the fit; -1 if it is new."""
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
        errors, shared, diagonal = self._covariance(forecast, branches, errors, widths)
        points = mint.reconciled(base, branches.children, shared, diagonal + 1e-12 * (base**2).mean(axis=1))
        points = np.maximum(base + _reshared(points - base, branches, errors, widths), forecast.floor[:, None])
        for parent, children in branches.children.items():
            points[parent] = points[children].sum(axis=0)
        points[np.isnan(forecast.at_levels[..., MEDIAN])] = np.nan
        return _noting_skipped(replace(forecast, reconciled=points))

    def _covariance(
        self, forecast: Distribution, branches: Branches, errors: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The capped errors [series, sample], and the shrunk covariance as F and d in W = F F' + diag(d)."""
        shrinkage, of_band = float(self.shrinkage), (widths**2).mean(axis=1) / _BAND_DEVIATIONS**2
        # A load that has since been switched off must not take a share of its parent's correction.
        shrunk = np.minimum(_MOST_OVER_THE_BAND * of_band / (errors**2).mean(axis=1).clip(min=1e-30), 1)
        errors = errors * np.sqrt(shrunk)[:, None]
        variances = (errors**2).mean(axis=1)
        diagonal = np.where(variances > 0, shrinkage * variances, of_band) + 1e-30
        # Siblings' errors are correlated: the medians of spiky meters all lie below their means. Shrinkage removes that
        # correlation, which would make their sum look too certain. So their own variances are raised to make up for it.
        gains = np.ones(len(diagonal))
        for parent, children in reversed(branches.children.items()):
            together = (errors[children].sum(axis=0) ** 2).mean() / max(variances[children].sum(), 1e-30)
            gains[children] = gains[parent] * max(together, 1) ** shrinkage
        diagonal *= gains
        for parent, children in branches.children.items():
            if forecast.status["model"].iloc[parent] == _OF_CHILDREN:
                diagonal[parent] = _UNKNOWN * (diagonal + variances)[children].sum()
        return errors, errors * np.sqrt((1 - shrinkage) / errors.shape[1]), diagonal


def _reshared(shifts: np.ndarray, branches: Branches, errors: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Divides the total shift of sibling leaves among them anew.

    Each leaf's share follows its band's width at that lead, times the correlation of its errors with those of the sum.
    """
    is_leaf = branches.is_leaf
    for leaves in (children[is_leaf[children]] for children in branches.children.values()):
        leaf_errors, summed = errors[leaves], errors[leaves].sum(axis=0)
        correlations = (
            leaf_errors @ summed / (np.linalg.norm(leaf_errors, axis=1) * np.linalg.norm(summed)).clip(min=1e-30)
        )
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
    """Warns of parents that lack a skipped child's load. A measured parent does not, as its rest takes that up."""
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
        {parent: f"it leaves out {listing(absent, 5)}, for want of a forecast" for parent, absent in reasons.items()},
    )
