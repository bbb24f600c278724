"""The base of the predictors that go on learning from the readings that arrive after their fit."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from koopcast.data.batching import in_one_panel
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.hindcasts import HindcastSchedule
from koopcast.models.predictor import Predictor
from koopcast.models.rival_blend import Blended, RivalBlend
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch
from koopcast.uncertainty.tracked_bands import TrackedBands

LEARNING_INTERVAL_DAYS = 7  # one learning step covers this many days, and costs little more than a step of one day

# The members' forecasts, and whatever else is needed to combine them, by name. Each is [series, origin, lead, ...].
MemberForecasts = dict[str, Tensor]
_Module = TypeVar("_Module", bound=nn.Module)


class OnlineState(nn.Module):
    """Everything in a predictor that changes after the fit."""

    def __init__(self, shape: Shape, rival: bool) -> None:
        super().__init__()
        self.rival = RivalBlend(shape.series) if rival else None
        self.hindcasts = HindcastSchedule(shape)
        self.bands = TrackedBands(shape.series)

    @property
    def learned_until(self) -> int:
        """The end of the readings that have been learned from, in steps from 1970."""
        return int(self.hindcasts.learned_until)

    def forked(self) -> Self:
        """A copy that learns separately. The two can share tensors, since learning never changes one in place."""
        return _forked(self)


def _forked(module: _Module) -> _Module:
    fork = copy.copy(module)
    fork._buffers = dict(module._buffers)
    fork._modules = {name: _forked(child) for name, child in module.named_children()}
    return fork


class LearningPredictor(Predictor):
    """Forecasts in two stages, of which only the second depends on what has been learned since the fit.

    `member_forecasts` takes most of the time, and does not read the online state. `quantiles_from` then combines its
    results as the online state directs. So copies with different online states can share one call of the first stage.
    Only `learn_from` changes how the results are combined.
    """

    takes_any_window = True

    def __init__(self, shape: Shape, context: int, online_state: OnlineState, /, **settings: Any) -> None:
        super().__init__(shape, context, **settings)
        self.online_state = online_state

    def prepared(self, panel: Panel) -> Panel:
        """The panel with this predictor's derived signals added, so that several calls can share them."""
        raise NotImplementedError

    def member_forecasts(self, windows: Windows, leads: Tensor | None = None) -> MemberForecasts:
        """The first stage, for windows on a prepared panel. `leads` is [origin, target], or None for every lead."""
        raise NotImplementedError

    def quantiles_from(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        """The second stage: quantiles [series, origin, lead, level]."""
        raise NotImplementedError

    def learn_from(
        self, member_forecasts: MemberForecasts, actual: Tensor, error_batch: ErrorBatch
    ) -> tuple[Tensor, Tensor]:
        """Updates the online state with the errors of hindcasts. `actual` is [series, hindcast].

        Returns the hindcasts as they were before that: the median, and the band's offsets [series, hindcast, level].
        """
        raise NotImplementedError

    def prepared_windows(self, windows: Windows) -> Windows:
        """The same windows, on a panel that is cut to the stretch that they read, and then prepared."""
        windows = windows.narrowed(self.context, windows.horizon)
        return replace(windows, panel=self.prepared(windows.panel))

    def quantiles(self, windows: Windows) -> Tensor:
        windows = self.prepared_windows(windows)
        return self.quantiles_from(self.member_forecasts(windows), windows)

    def with_rival(self, windows: Windows, quantiles: Tensor, weather_share: Tensor | None = None) -> Blended | None:
        """The `quantiles` [series, lead, level] from one origin, blended with the rival. None if it uses no rival."""
        if (rival := self.online_state.rival) is None:
            return None
        return rival(LocalDays(replace(windows, horizon=quantiles.shape[1])), quantiles, weather_share)

    def begin_learning(self, panel: Panel, first: int) -> None:
        """Sets the online state to learn from column `first` on. `panel` is the fit's whole history."""
        schedule = self.online_state.hindcasts
        schedule.anchor = torch.tensor(panel.first_step + panel.steps)
        schedule.learned_until = torch.tensor(panel.first_step + first)

    def learn(self, panel: Panel, stop: int) -> None:
        """Learns from the columns before `stop` that have not been learned from yet."""
        [learned] = self.after_learning([Windows.at(self.prepared(panel), [stop], self.shape.horizon)], is_step=True)
        self.online_state = learned.online_state

    @torch.no_grad()
    def after_learning(self, batches: Sequence[Windows], is_step: bool = False) -> list[Self]:
        """For each batch, a copy of this predictor that has learned from the columns before the batch's origin.

        Each batch has one origin, on a prepared panel. This predictor is left as it was. `is_step` is true for a
        weekly step, which is kept, and so uses more hindcasts than the learning before a forecast.
        """
        predictors = [self.with_online_state(self.online_state.forked()) for _ in batches]
        due = []
        for predictor, windows in zip(predictors, batches, strict=True):
            hindcasts = predictor.online_state.hindcasts.advance(windows, is_step)
            if hindcasts is not None:
                due.append((predictor, hindcasts))
        if due:
            leads = torch.cat([hindcasts.leads for _, hindcasts in due])
            forecasts = self._member_forecasts_together([hindcasts.windows for _, hindcasts in due], leads)
            for (predictor, hindcasts), member_forecasts in zip(due, forecasts, strict=True):
                actual = hindcasts.actuals()
                own = predictor.learn_from(member_forecasts, actual, hindcasts.error_batch)
                if rival := predictor.online_state.rival:
                    rival.learn(LocalDays(hindcasts.windows, hindcasts.leads), *own, actual, hindcasts.error_batch)
        return predictors

    def quantiles_of_copies(self, predictors: Sequence[Self], batches: Sequence[Windows]) -> list[Tensor]:
        """Each predictor's quantiles for its own batch. The batches have the same horizon.

        The predictors are copies of this one that differ only in their online states.
        """
        batches = [self.prepared_windows(windows) for windows in batches]
        forecasts = self._member_forecasts_together(batches)
        return [
            predictor.quantiles_from(member_forecasts, windows)
            for predictor, member_forecasts, windows in zip(predictors, forecasts, batches, strict=True)
        ]

    def _member_forecasts_together(
        self, batches: Sequence[Windows], leads: Tensor | None = None
    ) -> list[MemberForecasts]:
        """Each batch's member forecasts, from one call. With few series, many windows take little longer than one."""
        joined = self.member_forecasts(in_one_panel(batches, self.context), leads)
        origin_counts = [len(windows.origins) for windows in batches]
        pieces = {name: values.split(origin_counts, dim=1) for name, values in joined.items()}
        return [{name: pieces[name][batch] for name in pieces} for batch in range(len(batches))]

    def with_online_state(self, online_state: OnlineState) -> Self:
        """A copy that has this online state, and shares everything else with this predictor."""
        predictor = copy.copy(self)
        predictor._modules = self._modules | {"online_state": online_state}
        return predictor

    def progress(self) -> dict[str, float]:
        """What has been learned so far, as means over the series, for a log."""
        logged = self._logged_by_lead("band", self.online_state.bands.log_factors().mean(0).exp())
        if rival := self.online_state.rival:
            logged |= self._logged_by_lead("weight_of_rival", 1 - rival.mix(torch.tensor(KNOT_HOURS))[..., 0].mean(0))
        return logged

    def _logged_by_lead(self, name: str, values: Tensor) -> dict[str, float]:
        """Log entries for `values` [knot], at the knots that lie within the horizon."""
        horizon_hours = self.shape.horizon * 24 / self.shape.day
        pairs = zip(KNOT_HOURS, values.tolist(), strict=True)
        return {f"{name}/lead_{hours:03}h": value for hours, value in pairs if hours < horizon_hours}
