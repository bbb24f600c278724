"""The result of one fit. A chunk is the group of series that are fitted together, and share one predictor."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from koopcast.data.calendar import SavedCalendar
from koopcast.data.events import named_events
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.data.scaling import Scaler
from koopcast.models.catalog import predictor_class, predictor_kind
from koopcast.models.learning_predictor import LearningPredictor, OnlineState
from koopcast.models.predictor import Predictor
from koopcast.models.rival_blend import Blended
from koopcast.runtime.workspace import Serialised
from koopcast.scoring.past_forecasts import HeldOutForecasts
from koopcast.weather.load_spread import WeatherSpread

_LEAST_CONTEXT_DAYS = 14  # a band's width depends on the volatility of about this many days
_ARRAYS = ("steady_covariates", "events_met")


@dataclass(frozen=True)
class FittedChunk:
    series: tuple[str, ...]
    predictor: Predictor
    scaler: Scaler
    calendar: SavedCalendar
    held_out: HeldOutForecasts
    # [1 or series, covariate]: the value of a covariate that was constant in the fit. NaN if it varied, and infinite
    # if it had no value.
    steady_covariates: np.ndarray
    events_met: np.ndarray  # [series, event of the calendar]: whether the fit had an example
    # The online states from before the last weekly steps, oldest first. Corrected readings are learned again from them.
    earlier: tuple[OnlineState, ...] = ()

    @property
    def context(self) -> int:
        """How many steps before its origin a forecast reads."""
        return max(self.predictor.context, _LEAST_CONTEXT_DAYS * self.predictor.shape.day)

    @property
    def online_state(self) -> OnlineState | None:
        """All that changes after the fit; None if the predictor does not learn online."""
        return self.predictor.online_state if isinstance(self.predictor, LearningPredictor) else None

    def with_online_state(self, online_state: OnlineState | None) -> Self:
        if online_state is None or not isinstance(self.predictor, LearningPredictor):
            return self
        return replace(self, predictor=self.predictor.with_online_state(online_state))

    def panel(self, load: LoadData) -> Panel:
        return self.scaler.panel(load, self.calendar)

    def unlearned(self, covariates_ahead: np.ndarray) -> np.ndarray:
        """[1 or series, covariate]: whether a covariate that was constant in the fit takes another value ahead."""
        steady = self.steady_covariates[:, None]
        return ((covariates_ahead != steady) & ~np.isnan(steady) & ~np.isnan(covariates_ahead)).any(axis=1)

    def unmet_events(self, ahead: LoadData) -> dict[str, np.ndarray]:
        """For each named event, the series that have it in `ahead`, and had no example of it in the fit."""
        met = dict(zip(self.calendar.events, self.events_met.T, strict=True))
        none = np.zeros(len(self.series), dtype=bool)
        return {
            name: ahead.during(name).any(axis=1) & ~met.get(name, none) for name in named_events(ahead.events or ())
        }

    def windows(self, past: LoadData, covariates_ahead: np.ndarray, horizon: int) -> Windows:
        """The predictor's input for a forecast from the end of `past`. It holds no load from the origin on."""
        horizon = horizon if self.predictor.takes_any_window else self.predictor.shape.horizon
        span = past.rows(past.values.shape[1] - self.context, past.values.shape[1] + horizon)
        span.covariates[:, self.context :] = covariates_ahead[:, :horizon]
        return Windows.at(self.panel(span), [self.context], horizon)

    @torch.inference_mode()
    def after_learning(self, requests: Sequence[Windows], is_step: bool = False) -> list[tuple[Self, Windows]]:
        """For each request: the chunk after learning from the readings before its origin, and its prepared windows."""
        if not isinstance(predictor := self.predictor, LearningPredictor):
            return [(self, windows) for windows in requests]
        requests = [replace(windows, panel=predictor.prepared(windows.panel)) for windows in requests]
        return [
            (replace(self, predictor=learned), one)
            for learned, one in zip(predictor.after_learning(requests, is_step), requests, strict=True)
        ]

    @torch.inference_mode()
    def quantiles(self, requests: Sequence[tuple[Self, Windows]]) -> list[Tensor]:
        """[series, lead, level], scaled, for each pair that `after_learning` gives."""
        windows, predictors = [one for _, one in requests], [chunk.predictor for chunk, _ in requests]
        if isinstance(self.predictor, LearningPredictor):
            return [
                one[:, 0]
                for one in self.predictor.quantiles_of_copies(cast("list[LearningPredictor]", predictors), windows)
            ]
        return [self.predictor.quantiles(one)[:, 0] for one in windows]

    @torch.inference_mode()
    def with_rival(self, windows: Windows, quantiles: Tensor, weather: WeatherSpread | None) -> Blended | None:
        if not isinstance(self.predictor, LearningPredictor):
            return None
        return self.predictor.with_rival(windows, quantiles, None if weather is None else weather.share)

    def unscaled(self, quantiles: Tensor, windows: Windows) -> np.ndarray:
        """The quantiles in the load's unit."""
        return self.scaler.unscale(quantiles.double().numpy(), _highest(windows)[..., None])

    @torch.inference_mode()
    def weather_spread(
        self, windows: Windows, quantiles: Tensor, changes: np.ndarray, sites: np.ndarray
    ) -> WeatherSpread:
        """How the load varies over samples of the weather.

        `changes` is [sample, site, lead, covariate]: each sample's departure from the expected weather, in the
        covariates' own units. `sites` gives each series' site.
        """
        used, site_of_series = np.unique(sites, return_inverse=True)
        scaled = torch.from_numpy(changes[:, used] / self.scaler.covariate_deviation).float()
        scaled = torch.nn.functional.pad(scaled, (0, windows.panel.covariates.shape[2] - scaled.shape[3]))
        effects = self.predictor.weather_effects(windows, scaled, torch.from_numpy(site_of_series))
        return WeatherSpread.of(effects.to(quantiles), quantiles)

    def serialised(self, prefix: str) -> Serialised:
        """The chunk as JSON and tensors. Each tensor's name starts with `prefix`."""
        tensors = {f"predictor.{name}": value for name, value in self.predictor.state_dict().items()}
        for group, arrays in (("scaler", self.scaler), ("held_out", self.held_out)):
            tensors |= {f"{group}.{field.name}": torch.tensor(getattr(arrays, field.name)) for field in fields(arrays)}
        tensors |= {name: torch.tensor(getattr(self, name)) for name in _ARRAYS}
        for index, online_state in enumerate(self.earlier):
            tensors |= {f"earlier.{index}.{name}": value for name, value in online_state.state_dict().items()}
        facts = {
            "kind": predictor_kind(self.predictor),
            "series": list(self.series),
            "shape": asdict(self.predictor.shape),
            "settings": self.predictor.settings,
            "calendar": asdict(self.calendar),
        }
        return Serialised(facts, {prefix + name: value.contiguous().clone() for name, value in tensors.items()})

    @staticmethod
    def empty_predictor(facts: dict[str, Any]) -> Predictor:
        """The predictor that a serialised chunk describes, before its tensors are restored."""
        with torch.random.fork_rng(devices=[]):
            return predictor_class(facts["kind"])(Shape(**facts["shape"]), **facts["settings"])

    @classmethod
    def deserialised(cls, serialised: Serialised, prefix: str, predictor: Predictor) -> Self:
        """`predictor` is from `empty_predictor`."""

        def group(name: str) -> dict[str, torch.Tensor]:
            start = f"{prefix}{name}."
            return {
                key.removeprefix(start): value for key, value in serialised.tensors.items() if key.startswith(start)
            }

        facts = serialised.facts
        predictor.restore(group("predictor"))
        scaler, held_out = (
            {key: value.numpy() for key, value in group(name).items()} for name in ("scaler", "held_out")
        )
        steady, met = (serialised.tensors[prefix + name].numpy() for name in _ARRAYS)
        calendar, series = SavedCalendar(**facts["calendar"]), tuple(facts["series"])
        chunk = cls(series, predictor.eval(), Scaler(**scaler), calendar, HeldOutForecasts(**held_out), steady, met)
        while (state := group(f"earlier.{len(chunk.earlier)}")) and (online_state := copy.deepcopy(chunk.online_state)):
            online_state.load_state_dict(state)
            chunk = replace(chunk, earlier=(*chunk.earlier, online_state))
        return chunk


def _highest(windows: Windows) -> np.ndarray:
    """[series, 1]: the highest scaled reading before the origin."""
    return windows.panel.load.nan_to_num(-torch.inf).amax(1, keepdim=True).double().numpy()


def serialise_all(chunks: list[FittedChunk]) -> Serialised:
    pieces = [chunk.serialised(f"{index}.") for index, chunk in enumerate(chunks)]
    tensors = {name: value for one in pieces for name, value in one.tensors.items()}
    return Serialised({"chunks": [one.facts for one in pieces]}, tensors)


def deserialise_all(serialised: Serialised) -> list[FittedChunk]:
    return [
        FittedChunk.deserialised(Serialised(facts, serialised.tensors), f"{index}.", FittedChunk.empty_predictor(facts))
        for index, facts in enumerate(serialised.facts["chunks"])
    ]
