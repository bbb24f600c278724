"""A predictor that goes on learning from the readings that come after its fit."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from koopcast.data.batching import in_one_panel
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.hindcasts import HindcastSchedule
from koopcast.models.predictor import Predictor
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch
from koopcast.uncertainty.tracked_bands import TrackedBands

LEARNING_INTERVAL_DAYS = 7  # it learns so many days at once, which costs little more than one

MemberForecasts = dict[str, Tensor]  # each is [series, origin, lead, ...]


class OnlineState(nn.Module):
    """All that changes after the fit."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.hindcasts, self.bands = HindcastSchedule(shape), TrackedBands(shape.series)

    @property
    def learned_until(self) -> int:
        """In steps from 1970: the end of the readings that it has learned from."""
        return int(self.hindcasts.learned_until)

    def forked(self) -> Self:
        """A memory that learns apart from this one. They can share tensors, since learning only replaces those."""
        twin = copy.copy(self)
        twin._modules = {name: copy.copy(part) for name, part in self._modules.items()}
        for part in twin.children():
            part._buffers = dict(part._buffers)
        return twin


class LearningPredictor(Predictor):
    """A forecast has two stages. Its `attempts` take most of the time, and do not depend on the `memory`.

    The memory then weighs them. It changes only in `learn`.
    """

    takes_any_window = True

    def __init__(self, shape: Shape, context: int, online_state: OnlineState, /, **settings: Any) -> None:
        super().__init__(shape, context, **settings)
        self.online_state = online_state

    def prepared(self, panel: Panel) -> Panel:
        """With the signals that it derives from the panel, so that several calls can share them."""
        raise NotImplementedError

    def member_forecasts(self, windows: Windows, leads: Tensor | None = None) -> MemberForecasts:
        """On a prepared panel. `leads` is [origin, target]; None for the whole horizon."""
        raise NotImplementedError

    def quantiles_from(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        raise NotImplementedError

    def learn_from(self, member_forecasts: MemberForecasts, actual: Tensor, error_batch: ErrorBatch) -> None:
        """Takes the errors of practice forecasts into its memory. `actual` is [series, forecast]."""
        raise NotImplementedError

    def ready(self, windows: Windows) -> Windows:
        """The same windows, on just the prepared stretch of the panel that they read."""
        windows = windows.narrowed(self.context, windows.horizon)
        return replace(windows, panel=self.prepared(windows.panel))

    def quantiles(self, windows: Windows) -> Tensor:
        windows = self.ready(windows)
        return self.quantiles_from(self.member_forecasts(windows), windows)

    def begin_learning(self, panel: Panel, first: int) -> None:
        """It will learn from column `first` on. `panel` is the fit's."""
        hindcasts = self.online_state.hindcasts
        hindcasts.anchor, hindcasts.learned_until = (torch.tensor(panel.first_step + at) for at in (panel.steps, first))

    def learn(self, panel: Panel, stop: int) -> None:
        """From the columns before `stop` that are new to it."""
        self.online_state = self.after_learning([Windows.at(self.prepared(panel), [stop], self.shape.horizon)])[
            0
        ].online_state

    @torch.no_grad()
    def after_learning(self, each: Sequence[Windows]) -> list[Self]:
        """For each window, on a prepared panel: this predictor as it would be after the columns before its origin."""
        twins = [self.with_online_state(self.online_state.forked()) for _ in each]
        pairs = zip(twins, each, strict=True)
        due = [(twin, twin.online_state.hindcasts.advance(one)) for twin, one in pairs]
        if practices := [(twin, hindcasts) for twin, hindcasts in due if hindcasts is not None]:
            leads = torch.cat([hindcasts.leads for _, hindcasts in practices])
            made = self._member_forecasts_together([hindcasts.windows for _, hindcasts in practices], leads)
            for (twin, hindcasts), member_forecasts in zip(practices, made, strict=True):
                twin.learn_from(member_forecasts, hindcasts.actuals(), hindcasts.error_batch)
        return twins

    def quantiles_of(self, twins: Sequence[Self], each: Sequence[Windows]) -> list[Tensor]:
        """Each twin's, for its own windows. They have this predictor's weights, and one horizon."""
        each = [self.ready(windows) for windows in each]
        made = zip(twins, self._member_forecasts_together(each), each, strict=True)
        return [twin.quantiles_from(member_forecasts, windows) for twin, member_forecasts, windows in made]

    def _member_forecasts_together(self, each: Sequence[Windows], leads: Tensor | None = None) -> list[MemberForecasts]:
        """For a few series, one call takes little longer for many windows than for one."""
        made, counts = (
            self.member_forecasts(in_one_panel(each, self.context), leads),
            [len(one.origins) for one in each],
        )
        split = zip(*(values.split(counts, dim=1) for values in made.values()), strict=True)
        return [dict(zip(made, values, strict=True)) for values in split]

    def with_online_state(self, online_state: OnlineState) -> Self:
        """A predictor that shares all else with this one."""
        twin = copy.copy(self)
        twin._modules = self._modules | {"online_state": online_state}
        return twin

    def progress(self) -> dict[str, float]:
        """What it has learned so far, as means over the series, for a log."""
        return self._by_knot("band", self.online_state.bands.log_factors().mean(0).exp())

    def _by_knot(self, name: str, values: Tensor) -> dict[str, float]:
        longest = self.shape.horizon * 24 / self.shape.day
        pairs = zip(KNOT_HOURS, values.tolist(), strict=True)
        return {f"{name}/lead_{hours:03}h": value for hours, value in pairs if hours < longest}
