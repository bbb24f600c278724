"""A predictor that goes on learning from the readings that come after its fit."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from koopcast.data.batching import in_one_panel
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.practice import Practice
from koopcast.models.predictor import Predictor
from koopcast.uncertainty.recent_errors import KNOT_HOURS, Lesson
from koopcast.uncertainty.tracked_bands import TrackedBands

LESSON_DAYS = 7  # it learns so many days at once, which costs little more than one

Attempts = dict[str, Tensor]  # each is [series, origin, lead, ...]


class Memory(nn.Module):
    """All that changes after the fit."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.practice, self.bands = Practice(shape), TrackedBands(shape.series)

    @property
    def learned_until(self) -> int:
        """In steps from 1970: the end of the readings that it has learned from."""
        return int(self.practice.learned_until)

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

    def __init__(self, shape: Shape, context: int, memory: Memory, /, **settings: Any) -> None:
        super().__init__(shape, context, **settings)
        self.memory = memory

    def prepared(self, panel: Panel) -> Panel:
        """With the signals that it derives from the panel, so that several calls can share them."""
        raise NotImplementedError

    def attempts(self, windows: Windows, leads: Tensor | None = None) -> Attempts:
        """On a prepared panel. `leads` is [origin, target]; None for the whole horizon."""
        raise NotImplementedError

    def quantiles_from(self, attempts: Attempts, windows: Windows) -> Tensor:
        raise NotImplementedError

    def learn_from(self, attempts: Attempts, actual: Tensor, lesson: Lesson) -> None:
        """Takes the errors of practice forecasts into its memory. `actual` is [series, forecast]."""
        raise NotImplementedError

    def ready(self, windows: Windows) -> Windows:
        """The same windows, on just the prepared stretch of the panel that they read."""
        windows = windows.narrowed(self.context, windows.horizon)
        return replace(windows, panel=self.prepared(windows.panel))

    def quantiles(self, windows: Windows) -> Tensor:
        windows = self.ready(windows)
        return self.quantiles_from(self.attempts(windows), windows)

    def begin_learning(self, panel: Panel, first: int) -> None:
        """It will learn from column `first` on. `panel` is the fit's."""
        practice = self.memory.practice
        practice.anchor, practice.learned_until = (torch.tensor(panel.first_step + at) for at in (panel.steps, first))

    def learn(self, panel: Panel, stop: int) -> None:
        """From the columns before `stop` that are new to it."""
        self.memory = self.having_learned([Windows.at(self.prepared(panel), [stop], self.shape.horizon)])[0].memory

    @torch.no_grad()
    def having_learned(self, each: Sequence[Windows]) -> list[Self]:
        """For each window, on a prepared panel: this predictor as it would be after the columns before its origin."""
        twins = [self.with_memory(self.memory.forked()) for _ in each]
        pairs = zip(twins, each, strict=True)
        due = [(twin, twin.memory.practice.advance(one)) for twin, one in pairs]
        if practices := [(twin, practice) for twin, practice in due if practice is not None]:
            leads = torch.cat([practice.leads for _, practice in practices])
            made = self._attempts_together([practice.windows for _, practice in practices], leads)
            for (twin, practice), attempts in zip(practices, made, strict=True):
                twin.learn_from(attempts, practice.actuals(), practice.lesson)
        return twins

    def quantiles_of(self, twins: Sequence[Self], each: Sequence[Windows]) -> list[Tensor]:
        """Each twin's, for its own windows. They have this predictor's weights, and one horizon."""
        each = [self.ready(windows) for windows in each]
        made = zip(twins, self._attempts_together(each), each, strict=True)
        return [twin.quantiles_from(attempts, windows) for twin, attempts, windows in made]

    def _attempts_together(self, each: Sequence[Windows], leads: Tensor | None = None) -> list[Attempts]:
        """For a few series, one call takes little longer for many windows than for one."""
        made, counts = self.attempts(in_one_panel(each, self.context), leads), [len(one.origins) for one in each]
        split = zip(*(values.split(counts, dim=1) for values in made.values()), strict=True)
        return [dict(zip(made, values, strict=True)) for values in split]

    def with_memory(self, memory: Memory) -> Self:
        """A predictor that shares all else with this one."""
        twin = copy.copy(self)
        twin._modules = self._modules | {"memory": memory}
        return twin

    def progress(self) -> dict[str, float]:
        """What it has learned so far, as means over the series, for a log."""
        return self._by_knot("band", self.memory.bands.log_factors().mean(0).exp())

    def _by_knot(self, name: str, values: Tensor) -> dict[str, float]:
        longest = self.shape.horizon * 24 / self.shape.day
        pairs = zip(KNOT_HOURS, values.tolist(), strict=True)
        return {f"{name}/lead_{hours:03}h": value for hours, value in pairs if hours < longest}
