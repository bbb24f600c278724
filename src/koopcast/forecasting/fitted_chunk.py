"""The result of one fit, for one chunk of series."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np
import torch

from koopcast.data.calendar import SavedCalendar
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.data.scaling import Scaler
from koopcast.forecasting.past_forecasts import HeldOutForecasts
from koopcast.models.catalog import predictor_class, predictor_kind
from koopcast.models.learning_predictor import LearningPredictor
from koopcast.models.predictor import Predictor
from koopcast.runtime.workspace import Serialised

_LEAST_CONTEXT_DAYS = 14  # the intervals look this far back


@dataclass(frozen=True)
class FittedChunk:
    series: tuple[str, ...]
    predictor: Predictor
    scaler: Scaler
    calendar: SavedCalendar
    held_out: HeldOutForecasts
    steady_covariates: np.ndarray  # [1 or series, covariate]: its only value in the fit; NaN for many, inf for none

    @property
    def context(self) -> int:
        return max(self.predictor.context, _LEAST_CONTEXT_DAYS * self.predictor.shape.day)

    def panel(self, load: LoadData) -> Panel:
        return self.scaler.panel(load, self.calendar)

    def unlearned(self, covariates_ahead: np.ndarray) -> np.ndarray:
        """[1 or series, covariate]: whether it never varied in the fit, and now does."""
        steady = self.steady_covariates[:, None]
        return ((covariates_ahead != steady) & ~np.isnan(steady) & ~np.isnan(covariates_ahead)).any(axis=1)

    def windows(self, past: LoadData, covariates_ahead: np.ndarray | None = None) -> Windows:
        """The window that starts where `past` ends. No later load can reach it."""
        horizon, origin = self.predictor.shape.horizon, past.values.shape[1]
        span = past.rows(origin - self.context, origin + horizon)
        if covariates_ahead is not None:
            span.covariates[:, self.context :] = covariates_ahead
        return Windows.at(self.panel(span), [self.context], horizon)

    @torch.inference_mode()
    def having_learned(self, windows: Windows) -> tuple[Self, Windows]:
        """As it would be after the readings before the window's origin; and the window, made ready for it."""
        if not isinstance(self.predictor, LearningPredictor):
            return self, windows
        predictor = self.predictor.with_memory()
        panel = predictor.prepared(windows.panel)
        predictor.learn(panel, int(windows.origins[0]))
        return replace(self, predictor=predictor), replace(windows, panel=panel)

    @torch.inference_mode()
    def quantiles(self, windows: Windows) -> np.ndarray:
        """[series, lead, level], in the load's unit."""
        return self.scaler.unscale(
            self.predictor.quantiles(windows)[:, 0].double().numpy(), _highest(windows)[..., None]
        )

    @torch.no_grad()
    def parts(self, windows: Windows) -> dict[str, np.ndarray]:
        """The point forecast as terms [series, lead] that add up to it, in the load's unit."""
        parts = {name: part[:, 0].double().numpy() for name, part in self.predictor.parts(windows).items()}
        # On a log scale the terms are factors. Each is shown as what it adds to those before it.
        running = [self.scaler.unscale(total, _highest(windows)) for total in np.cumsum(list(parts.values()), axis=0)]
        return dict(zip(parts, np.diff(running, axis=0, prepend=0), strict=True))

    def serialised(self, prefix: str) -> Serialised:
        tensors = {f"predictor.{name}": value for name, value in self.predictor.state_dict().items()}
        for group, arrays in (("scaler", self.scaler), ("held_out", self.held_out)):
            tensors |= {f"{group}.{field.name}": torch.tensor(getattr(arrays, field.name)) for field in fields(arrays)}
        tensors["steady_covariates"] = torch.tensor(self.steady_covariates)
        facts = {
            "kind": predictor_kind(self.predictor),
            "series": list(self.series),
            "shape": asdict(self.predictor.shape),
            "settings": self.predictor.settings,
            "calendar": asdict(self.calendar),
        }
        return Serialised(facts, {prefix + name: value.contiguous().clone() for name, value in tensors.items()})

    @classmethod
    def deserialised(cls, serialised: Serialised, prefix: str) -> Self:
        def group(name: str) -> dict[str, torch.Tensor]:
            start = f"{prefix}{name}."
            return {
                key.removeprefix(start): value for key, value in serialised.tensors.items() if key.startswith(start)
            }

        facts = serialised.facts
        with torch.random.fork_rng(devices=[]):
            predictor = predictor_class(facts["kind"])(Shape(**facts["shape"]), **facts["settings"])
        predictor.restore(group("predictor"))
        scaler, held_out = (
            {key: value.numpy() for key, value in group(name).items()} for name in ("scaler", "held_out")
        )
        calendar, steady = SavedCalendar(**facts["calendar"]), serialised.tensors[f"{prefix}steady_covariates"].numpy()
        return cls(
            tuple(facts["series"]), predictor.eval(), Scaler(**scaler), calendar, HeldOutForecasts(**held_out), steady
        )


def _highest(windows: Windows) -> np.ndarray:
    """[series, 1]: the highest scaled reading before the origin."""
    return windows.panel.load.nan_to_num(-torch.inf).amax(1, keepdim=True).double().numpy()


def serialise_all(chunks: list[FittedChunk]) -> Serialised:
    each = [chunk.serialised(f"{at}.") for at, chunk in enumerate(chunks)]
    tensors = {name: value for one in each for name, value in one.tensors.items()}
    return Serialised({"chunks": [one.facts for one in each]}, tensors)


def deserialise_all(serialised: Serialised) -> list[FittedChunk]:
    return [
        FittedChunk.deserialised(Serialised(facts, serialised.tensors), f"{at}.")
        for at, facts in enumerate(serialised.facts["chunks"])
    ]
