"""What the length of the history allows the default model. It is decided here, once for each fit."""

from dataclasses import dataclass
from typing import Self

from koopcast.data.panel import Panel
from koopcast.models.datamodule import WindowDataModule

_DAYS_FOR_OWN_CORRECTIONS = 120  # of training: each series' correction has some hundreds of weights


@dataclass(frozen=True)
class Stage:
    """One closed-form solve."""

    steps: int  # it is fitted on so many, from the start of the history
    seasonal: bool  # they cover all the seasons, so terms for the season may be fitted

    @classmethod
    def on(cls, panel: Panel) -> Self:
        return cls(panel.steps, panel.covers_seasons)


@dataclass(frozen=True)
class Plan:
    first: Stage  # on the training span
    final: Stage  # on the whole history
    annual_harmonics: int  # none unless the final solve can fit them
    own_corrections: bool  # for each series, besides the panel's; they are what reads the neighbours

    @classmethod
    def of(cls, data: WindowDataModule, annual_harmonics: int) -> Self:
        first, final = Stage.on(data.train_panel), Stage.on(data.panel)
        own_corrections = first.steps >= _DAYS_FOR_OWN_CORRECTIONS * data.shape.day
        return cls(first, final, annual_harmonics if final.seasonal else 0, own_corrections)

    @property
    def adds_seasons(self) -> bool:
        """Whether the final model has seasons that the first one lacks."""
        return self.annual_harmonics > 0 and not self.first.seasonal
