"""Turns one model into a manifest and tensor files, and back again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.tree.reconciliation import Reconciler
from koopcast.compat.migrations import migrate
from koopcast.data.load_data import LoadData
from koopcast.data.rival import issues_of, rival_from
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import KoopcastError, is_out_of_memory
from koopcast.models.catalog import NotImportedError
from koopcast.prediction.fitted_chunk import serialise_all
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_task import FLEET_SERIES
from koopcast.runtime.workspace import Serialised
from koopcast.saving.manifest import Manifest, validated
from koopcast.saving.predictors import built_chunk
from koopcast.saving.saved_settings import as_saved
from koopcast.saving.schema import parse
from koopcast.saving.tensor_files import Part, packed, read_tensors
from koopcast.uncertainty.saturation import Saturation
from koopcast.updating.held_history import to_hold
from koopcast.version import __version__
from koopcast.weather.climate import Climate

FORMAT = 3  # raise it only once between two releases; see CONTRIBUTING.md


def packed_model(fitted: FittedModel, load: LoadData) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest with no checksum, and the content of each file that it names."""
    recent, serialised = to_hold(fitted, load), serialise_all(fitted.chunks)
    added = list(zip(recent.series, recent.places, strict=True))[len(fitted.task.series) :]
    weather, of_the_weather = recent.weather.serialised() if recent.weather else (None, {})
    rival, of_the_rival = _serialised_rival(recent)
    groups = {
        "recent": {
            "values": recent.values.astype(np.float32 if fitted.task.is_fleet else float),
            "covariates": recent.covariates,
        },
        "weather": of_the_weather,
        "rival": of_the_rival,
        "reconciler": vars(fitted.reconciler) if fitted.reconciler else {},
        "climate": vars(fitted.climate) if fitted.climate else {},
        "saturation": vars(fitted.saturation) if fitted.saturation else {},
    }
    arrays = {
        f"{group}.{name}": torch.tensor(one).contiguous() for group, own in groups.items() for name, one in own.items()
    }
    is_large = fitted.task.is_fleet or len(recent.series) >= FLEET_SERIES
    main, parts, files = packed(serialised.tensors | arrays, 7 * recent.day if is_large else None)
    manifest = {
        "format": FORMAT,
        "koopcast": __version__,
        "config": as_saved(fitted.config),
        "task": asdict(fitted.task),
        "left_out": fitted.left_out,
        "recent": {
            "start": recent.start.isoformat(),
            "unit": recent.unit,
            "measure": recent.measure,
            "register_ends": recent.register_ends,
            "weather": weather,
            "rival": rival,
            "added_series": {name: asdict(place) for name, place in added},
            "events": None if recent.events is None else [event.as_text() for event in recent.events],
            "adjustments": recent.adjustments and [adjustment.as_json() for adjustment in recent.adjustments],
            "limits": recent.limits,
        },
        "chunks": serialised.facts["chunks"],
        "tensors": main,
        "parts": parts,
    }
    return manifest, files


def _serialised_rival(recent: LoadData) -> tuple[dict[str, Any] | None, dict[str, np.ndarray]]:
    if (rival := recent.rival) is None:
        return None, {}
    issues = issues_of(rival)
    issues = issues.assign(series=pd.Index(recent.series).get_indexer(issues["series"])).query("series >= 0")
    return {"name": rival.name, "is_dated": rival.is_dated}, {name: issues[name].to_numpy() for name in issues}


def opened_model(folder: Path, manifest: dict[str, Any]) -> tuple[FittedModel, LoadData]:
    """The model that a manifest describes, and the readings that it holds. Call it within `naming_damage`."""
    tensors = read_tensors(folder, manifest["tensors"], parse(manifest.get("parts", []), list[Part], "parts"))
    migrate(manifest, tensors)
    return _rebuilt(validated(manifest, tensors), manifest["chunks"], tensors)


@contextmanager
def naming_damage(folder: Path) -> Iterator[None]:
    """Turns any failure to open the model into an error that says so."""
    try:
        yield
    except (NotImportedError, Warning):  # the user's filter may have made an error of a warning
        raise
    except KoopcastError as error:
        raise damaged(folder, str(error).removesuffix(".")) from error
    except Exception as error:
        if is_out_of_memory(error):
            raise KoopcastError(f"There is not enough memory to open the model at {folder}.") from error
        raise damaged(folder, f"its parts do not fit together ({type(error).__name__}: {error})") from error


def _rebuilt(
    manifest: Manifest, chunk_facts: list[dict[str, Any]], tensors: dict[str, torch.Tensor]
) -> tuple[FittedModel, LoadData]:
    """`chunk_facts` are the manifest's chunks as plain JSON."""
    task, facts = manifest.task, manifest.recent

    def arrays(group: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(group): one.numpy() for name, one in tensors.items() if name.startswith(group)}

    recent = LoadData(
        (*task.series, *facts.added_series),
        (*task.places, *facts.added_series.values()),
        facts.start,
        pd.Timedelta(seconds=task.step_seconds),
        tensors["recent.values"].double().numpy(),
        task.covariates,
        tensors["recent.covariates"].numpy(),
        unit=facts.unit,
        measure=facts.measure,
        register_ends=facts.register_ends,
        tree=task.tree,
        events=facts.events,
        adjustments=facts.adjustments,
        limits=facts.limits,
        weather=WeatherRecords.deserialised(facts.weather, arrays("weather.")) if facts.weather else None,
    )
    if facts.rival:
        columns = arrays("rival.")
        issues = pd.DataFrame(columns | {"series": np.array(recent.series, dtype=object)[columns["series"]]})
        recent = replace(recent, rival=rival_from(facts.rival.name, issues, facts.rival.is_dated, recent))
    chunks = [built_chunk(Serialised(one, tensors), at, recent) for at, one in enumerate(chunk_facts)]
    climate = Climate(**own) if (own := arrays("climate.")) else None
    reconciler = Reconciler(**own) if (own := arrays("reconciler.")) else None
    saturation = Saturation(**own) if (own := arrays("saturation.")) else None
    return FittedModel(manifest.config, task, chunks, manifest.left_out, climate, reconciler, saturation), recent


def damaged(folder: Path, how: str) -> KoopcastError:
    return KoopcastError(f"The model at {folder} is damaged: {how}. Restore it from a copy, or train again.")
