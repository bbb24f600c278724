"""What `model.json` may hold, and the checks that its parts agree with each other and with the tensors.

A new field of `ForecastTask`, `SavedCalendar` or another class that is named here is checked by its annotation alone.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, TypedDict

import pandas as pd
from torch import Tensor

from koopcast.config import Config
from koopcast.data.adjustments import Adjustment
from koopcast.data.calendar import SavedCalendar
from koopcast.data.events import Event
from koopcast.data.forecast_request import ForecastRequest, check_step
from koopcast.data.limits import MOST_STEPS
from koopcast.data.load_data import LoadLimits
from koopcast.data.panel import Shape
from koopcast.data.places import Place
from koopcast.errors import KoopcastError
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.saving.predictors import check_settings
from koopcast.saving.saved_settings import Measure, Unit, allowed_config, allowed_reading
from koopcast.saving.schema import Rule, between, parse
from koopcast.saving.tensor_files import Part

_DAY_SECONDS = 86400
_TIME_RANGE = between(-9 * 10**9, 9 * 10**9)  # in seconds from 1970: about the years that pandas can hold
_Seconds = Annotated[float, _TIME_RANGE]
_Degrees = Annotated[float, between(-360, 360)]
_Position = tuple[_Degrees, _Degrees]
_Weight = Annotated[float, between(0, 1)]
_RegisterEnds = tuple[tuple[_Seconds, _Seconds, _Seconds, _Seconds], tuple[float, float, float, float]]
_HolidayKind = Annotated[int, between(0, 2**32)]  # a CRC-32 of the holiday's name


class _WeatherIssue(NamedTuple):
    issued: _Seconds
    first: Annotated[int, _TIME_RANGE]
    members: Annotated[int, between(1, MOST_STEPS)]
    steps: Annotated[int, between(0, MOST_STEPS)]


class _WeatherRecord(NamedTuple):
    station: str
    variable: str
    issues: list[_WeatherIssue]


class _Weather(TypedDict):
    """As `WeatherRecords.serialised` gives it."""

    variables: list[str]
    step: int
    units: dict[str, str]
    records: list[_WeatherRecord]


@dataclass(frozen=True)
class _Rival:
    name: str
    is_dated: bool


@dataclass(frozen=True)
class Recent:
    """Describes the last weeks of load, whose values are among the tensors."""

    start: pd.Timestamp
    unit: Unit | None
    measure: Measure | None
    register_ends: dict[str, list[list[float]]]
    weather: _Weather | None
    added_series: dict[str, Place]
    events: tuple[Event, ...] | None
    rival: _Rival | None = None
    adjustments: tuple[Adjustment, ...] | None = None
    limits: dict[str, LoadLimits] | None = None


@dataclass(frozen=True)
class Chunk:
    """As `FittedChunk.serialised` gives it."""

    kind: str
    series: list[str]
    shape: Shape
    settings: dict[str, Any]
    calendar: SavedCalendar


@dataclass(frozen=True)
class Manifest:
    format: Annotated[int, Rule("at least 1", lambda number: number >= 1)]
    koopcast: str
    config: Config
    task: ForecastTask
    left_out: dict[str, str]
    recent: Recent
    chunks: Annotated[list[Chunk], Rule("a list that is not empty", bool)]
    tensors: str
    parts: tuple[Part, ...] = ()


def validated(content: dict[str, Any], tensors: Mapping[str, Tensor]) -> Manifest:
    """The manifest as typed objects, or a KoopcastError that names the field at fault. It builds no predictor."""
    manifest: Manifest = parse(content, Manifest, "manifest")
    manifest = replace(manifest, config=allowed_config(manifest.config))
    _check_task(manifest.task, manifest.config, tensors)
    _check_recent(manifest.recent, manifest.task, tensors)
    _require(
        sorted([*manifest.left_out, *(name for chunk in manifest.chunks for name in chunk.series)])
        == sorted(manifest.task.series),
        "each of task.series must be in one chunk, or in left_out",
    )
    for at, chunk in enumerate(manifest.chunks):
        _check_chunk(chunk, at, manifest.task, tensors)
    return manifest


def _check_task(task: ForecastTask, config: Config, tensors: Mapping[str, Tensor]) -> None:
    allowed_reading(task.read_settings, "task.read_settings")
    parse(task.step_seconds, Annotated[int, between(1, _DAY_SECONDS)], "task.step_seconds")
    parse(task.fitted_until, _Seconds, "task.fitted_until")
    parse(task.coordinates, dict[str, _Position], "task.coordinates")
    parse(task.stations, dict[str, dict[str, _Weight]], "task.stations")
    parse(task.rival_delay or 0, Annotated[int, between(0, 7 * _DAY_SECONDS)], "task.rival_delay")
    check_step(step := pd.Timedelta(seconds=task.step_seconds))
    _require(ForecastRequest.of(config, step).horizon <= task.horizon, "config.horizon is longer than task.horizon")
    _require(_are_distinct(task.covariates), "task.covariates repeats a name")
    _require(len(task.places) == len(task.series), "task.places must have one entry for each series")
    _require(set(task.weather) <= set(task.covariates), "task.weather must be among task.covariates")
    _require((task.tree is not None) == ("reconciler.errors" in tensors), "task.tree does not match the tensors")
    if tree := task.tree:
        _require(tree.is_settled, "task.tree is not settled")
        _require({*tree.parents, *tree.children} <= set(task.series), "task.tree names an unknown series")
        _require(set(tree.summed) <= set(tree.children), "task.tree.summed must be parents")
        _require(set(tree.rests) <= set(tree.parents), "task.tree.rests must be children")
        _check_shape(tensors, "reconciler.errors", len(task.series), None)
    for name in (name for name in tensors if name.startswith("saturation.")):
        _check_shape(tensors, name, len(task.series))
    if "climate.sites" in tensors:
        _check_shape(tensors, "climate.sites", len(task.series))
        _check_shape(tensors, "climate.weights", None, len(task.covariates), None, None)


def _check_recent(recent: Recent, task: ForecastTask, tensors: Mapping[str, Tensor]) -> None:
    series = [*task.series, *recent.added_series]
    _require(_are_distinct(series), "a series is named twice")
    _check_shape(tensors, "recent.values", len(series), None)
    rows = 1 if len(tensors["recent.covariates"]) == 1 else len(series)
    _check_shape(tensors, "recent.covariates", rows, tensors["recent.values"].shape[1], len(task.covariates))
    parse(recent.start.timestamp(), _Seconds, "recent.start, in seconds from 1970,")
    has_zone = {recent.start.tz is not None, *(place.timezone is not None for place in task.places)}
    _require(has_zone == {task.zoned}, "task.zoned, task.places and recent.start disagree on whether there is a zone")
    parse(recent.register_ends, dict[str, _RegisterEnds], "recent.register_ends")
    for at, event in enumerate(recent.events or ()):
        _require(event.start.value <= event.end.value, f"recent.events.{at} ends before it starts")
    for at, one in enumerate(recent.adjustments or ()):
        is_sound = one.start.value <= one.end.value and math.isfinite(one.add) and 0 <= one.scale < math.inf
        _require(is_sound, f"recent.adjustments.{at} ends before it starts, or has an impossible size")
    if recent.rival:
        _check_shape(tensors, "rival.value", None)
        for name in ("series", "time", "issued"):
            _check_shape(tensors, f"rival.{name}", len(tensors["rival.value"]))
    if weather := recent.weather:
        _require(weather["step"] == task.step_seconds, "recent.weather.step differs from task.step_seconds")
        _require(set(weather["variables"]) <= set(task.covariates), "recent.weather has an unknown variable")
        _require(
            {record.variable for record in weather["records"]} == set(weather["variables"]),
            "recent.weather.records must hold each of its variables, and no other",
        )
        for at, record in enumerate(weather["records"]):
            _check_shape(tensors, f"weather.{at}.members", sum(one.members * one.steps for one in record.issues))


def _check_chunk(chunk: Chunk, at: int, task: ForecastTask, tensors: Mapping[str, Tensor]) -> None:
    where, shape, calendar = f"chunks.{at}", chunk.shape, chunk.calendar
    _require(shape.series == len(chunk.series) > 0, f"{where}.shape.series differs from its list of series")
    _require(shape.day == _DAY_SECONDS // task.step_seconds, f"{where}.shape.day does not match task.step_seconds")
    _require(shape.horizon == task.horizon, f"{where}.shape.horizon differs from task.horizon")
    parse(shape.history, Annotated[int, between(1, MOST_STEPS)], f"{where}.shape.history")
    parse(calendar.holidays, dict[str, dict[str, _HolidayKind]], f"{where}.calendar.holidays")
    parse(calendar.sun, list[_Position], f"{where}.calendar.sun")
    _require(len(calendar.sun) in (0, shape.series), f"{where}.calendar.sun must have one entry for each series")
    covariates = len(task.covariates) + len(calendar.events) + (2 if calendar.sun else 0)
    _require(shape.covariates == covariates, f"{where}.shape.covariates does not match the task and the calendar")
    # Every predictor has this tensor, so neither the series nor the horizon can be larger than the file.
    _check_shape(tensors, f"{at}.predictor.error_quantiles.size", shape.series, shape.horizon)
    _check_shape(tensors, f"{at}.scaler.mean", shape.series)
    _check_shape(tensors, f"{at}.scaler.covariate_mean", len(task.covariates))
    _check_shape(tensors, f"{at}.events_met", shape.series, len(calendar.events))
    check_settings(chunk.kind, chunk.settings, f"{where}.settings")


def _check_shape(tensors: Mapping[str, Tensor], name: str, *sizes: int | None) -> None:
    """A size of None may be any."""
    _require(name in tensors, f"the tensor {name} is missing")
    actual = list(tensors[name].shape)
    _require(
        len(actual) == len(sizes) and all(size in (None, found) for size, found in zip(sizes, actual, strict=True)),
        f"the tensor {name} has the shape {actual}, where the manifest calls for {list(sizes)}",
    )


def _are_distinct(names: Collection[str]) -> bool:
    return len(set(names)) == len(names)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise KoopcastError(fault)
