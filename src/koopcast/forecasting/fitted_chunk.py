"""The result of one fit, for one chunk of series."""

from dataclasses import asdict, dataclass, fields
from typing import Self

import numpy as np
import torch

from koopcast.data.calendar import SavedCalendar
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.data.scaling import Scaler
from koopcast.forecasting.past_forecasts import Record
from koopcast.models.catalog import predictor_class, predictor_kind
from koopcast.models.predictor import Predictor
from koopcast.runtime.workspace import Packed

_LEAST_CONTEXT_DAYS = 14  # the intervals look this far back


@dataclass(frozen=True)
class Fitted:
    series: tuple[str, ...]
    predictor: Predictor
    scaler: Scaler
    calendar: SavedCalendar
    record: Record
    steady_covariates: np.ndarray  # [1 or series, covariate]: the one value it had in the fit; NaN if it varied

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

    @torch.no_grad()
    def quantiles(self, windows: Windows) -> np.ndarray:
        """[series, lead, level], in the load's unit."""
        return self.scaler.unscale(self.predictor.quantiles(windows)[:, 0].double().numpy())

    @torch.no_grad()
    def parts(self, windows: Windows) -> dict[str, np.ndarray]:
        """The point forecast as terms [series, lead] that add up to it, in the load's unit."""
        parts = {name: part[:, 0].double().numpy() for name, part in self.predictor.parts(windows).items()}
        # On a log scale the terms are factors. Each is shown as what it adds to those before it.
        running = [self.scaler.unscale(total) for total in np.cumsum(list(parts.values()), axis=0)]
        return dict(zip(parts, np.diff(running, axis=0, prepend=0), strict=True))

    def packed(self, prefix: str) -> Packed:
        tensors = {f"predictor.{name}": value for name, value in self.predictor.state_dict().items()}
        for group, arrays in (("scaler", self.scaler), ("record", self.record)):
            tensors |= {f"{group}.{field.name}": torch.tensor(getattr(arrays, field.name)) for field in fields(arrays)}
        tensors["steady_covariates"] = torch.tensor(self.steady_covariates)
        facts = {
            "kind": predictor_kind(self.predictor),
            "series": list(self.series),
            "shape": asdict(self.predictor.shape),
            "settings": self.predictor.settings,
            "calendar": asdict(self.calendar),
        }
        return Packed(facts, {prefix + name: value.contiguous().clone() for name, value in tensors.items()})

    @classmethod
    def unpacked(cls, packed: Packed, prefix: str) -> Self:
        def group(name: str) -> dict[str, torch.Tensor]:
            start = f"{prefix}{name}."
            return {key.removeprefix(start): value for key, value in packed.tensors.items() if key.startswith(start)}

        facts = packed.facts
        with torch.random.fork_rng(devices=[]):
            predictor = predictor_class(facts["kind"])(Shape(**facts["shape"]), **facts["settings"])
        predictor.restore(group("predictor"))
        scaler, record = ({key: value.numpy() for key, value in group(name).items()} for name in ("scaler", "record"))
        calendar, steady = SavedCalendar(**facts["calendar"]), packed.tensors[f"{prefix}steady_covariates"].numpy()
        return cls(tuple(facts["series"]), predictor.eval(), Scaler(**scaler), calendar, Record(**record), steady)


def pack_all(chunks: list[Fitted]) -> Packed:
    packs = [chunk.packed(f"{at}.") for at, chunk in enumerate(chunks)]
    tensors = {name: value for pack in packs for name, value in pack.tensors.items()}
    return Packed({"chunks": [pack.facts for pack in packs]}, tensors)


def unpack_all(packed: Packed) -> list[Fitted]:
    return [Fitted.unpacked(Packed(facts, packed.tensors), f"{at}.") for at, facts in enumerate(packed.facts["chunks"])]
