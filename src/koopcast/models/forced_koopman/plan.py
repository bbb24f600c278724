"""Decides which of the linear system's terms the history is long enough to fit."""

from dataclasses import dataclass
from typing import Self

from koopcast.data.panel import Panel
from koopcast.models.datamodule import WindowDataModule

_DAYS_FOR_OWN_CORRECTIONS = 120  # the least training span, since each series' correction has hundreds of weights


@dataclass(frozen=True)
class Stage:
    """One closed-form solve."""

    steps: int  # the solve uses this many steps, from the start of the history
    seasonal: bool  # whether those steps cover all the seasons, so that seasonal terms can be fitted

    @classmethod
    def on(cls, panel: Panel) -> Self:
        return cls(panel.steps, panel.covers_seasons)


@dataclass(frozen=True)
class Plan:
    first: Stage  # on the training span
    final: Stage  # on the whole history
    annual_harmonics: int  # 0 unless the final solve covers all the seasons
    own_corrections: bool  # whether each series gets its own correction, the only term that reads its neighbours

    @classmethod
    def of(cls, data: WindowDataModule, annual_harmonics: int) -> Self:
        first, final = Stage.on(data.train_panel), Stage.on(data.panel)
        own_corrections = first.steps >= _DAYS_FOR_OWN_CORRECTIONS * data.shape.day
        return cls(first, final, annual_harmonics if final.seasonal else 0, own_corrections)

    @property
    def adds_seasons(self) -> bool:
        """Whether the final model has seasons that the first one lacks."""
        return self.annual_harmonics > 0 and not self.first.seasonal
