"""The result of one fit, for one chunk of series."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from importlib import import_module
from typing import Self

import numpy as np
import torch

from koopcast.data.calendar import SavedCalendar
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.data.scaling import Scaler
from koopcast.errors import KoopcastError
from koopcast.inference.track import Record
from koopcast.predictors.base import Predictor
from koopcast.runtime.workspace import Packed

_LEAST_CONTEXT_DAYS = 14  # the intervals look this far back

# The names that saved models use for our predictors. They stay the same when a class moves.
BUILT_IN = {
    "arima": "koopcast.predictors.arima.ARIMAPredictor",
    "egpr": "koopcast.predictors.egpr.EnsembleGPPredictor",
    "elm": "koopcast.predictors.tabular.ELMPredictor",
    "forced_dmd": "koopcast.predictors.forced_dmd.ForcedDMDPredictor",
    "forced_koopman": "koopcast.predictors.forced_koopman.ForcedKoopmanPredictor",
    "gpr": "koopcast.predictors.gpr.PeriodicGPPredictor",
    "kernel_koopman": "koopcast.predictors.kernel_koopman.KernelKoopmanPredictor",
    "linear": "koopcast.predictors.tabular.LinearPredictor",
    "lstm": "koopcast.predictors.lstm.LSTMPredictor",
    "recursive_lstm": "koopcast.predictors.recursive_lstm.RecursiveLSTMPredictor",
    "seasonal_naive": "koopcast.predictors.seasonal_naive.SeasonalNaivePredictor",
    "stl_iceemdan": "koopcast.predictors.stl_iceemdan.STLICEEMDANPredictor",
    "svr": "koopcast.predictors.tabular.SVRPredictor",
    "tcn": "koopcast.predictors.tcn.TCNPredictor",
}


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
        path = f"{type(self.predictor).__module__}.{type(self.predictor).__qualname__}"
        facts = {
            "kind": next((kind for kind, known in BUILT_IN.items() if known == path), path),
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
            predictor = _predictor_class(facts["kind"])(Shape(**facts["shape"]), **facts["settings"])
        predictor.restore(group("predictor"))
        scaler, record = ({key: value.numpy() for key, value in group(name).items()} for name in ("scaler", "record"))
        calendar, steady = SavedCalendar(**facts["calendar"]), packed.tensors[f"{prefix}steady_covariates"].numpy()
        return cls(tuple(facts["series"]), predictor.eval(), Scaler(**scaler), calendar, Record(**record), steady)


def _predictor_class(kind: str) -> Callable[..., Predictor]:
    if kind in BUILT_IN:
        kind = BUILT_IN[kind]
        import_module(kind.rpartition(".")[0])
    if kind not in Predictor.imported:
        raise KoopcastError(
            f"This model's class is {kind}, and a saved model cannot make koopcast import code. If you trust it, "
            "import its module first; on the command line, give the model= and --config-dir that trained it."
        )
    return Predictor.imported[kind]


def pack_all(chunks: list[Fitted]) -> Packed:
    packs = [chunk.packed(f"{at}.") for at, chunk in enumerate(chunks)]
    tensors = {name: value for pack in packs for name, value in pack.tensors.items()}
    return Packed({"chunks": [pack.facts for pack in packs]}, tensors)


def unpack_all(packed: Packed) -> list[Fitted]:
    return [Fitted.unpacked(Packed(facts, packed.tensors), f"{at}.") for at, facts in enumerate(packed.facts["chunks"])]
