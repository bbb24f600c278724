"""The settings that a saved model may choose: what it forecasts, how it is fitted, and how a table is read.

A saved model never chooses a file, a URL, code to import, or the hardware. On loading, those settings get koopcast's
defaults.
"""

import json
import re
from dataclasses import fields
from functools import cache
from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal, NotRequired, TypedDict

from koopcast.config import Config
from koopcast.config.checks import checked_config
from koopcast.config.compose import packaged_file
from koopcast.config.shard_keys import FLEET_SIZE, SHARD_NUMBER
from koopcast.data import units
from koopcast.reading.columns.roles import LABEL_AS_TARGET
from koopcast.reading.remembered import COLUMN_KEYS, MODEL_KEYS, OTHER_LAYOUT, RIVAL_COLUMN, plain_settings
from koopcast.reading.table import ReadSettings
from koopcast.reading.time.parse_date import ORDERS
from koopcast.saving.schema import Rule, declared_fields, parse, parse_table

_LONGEST_NAME = 200  # with ".yaml", within the 255 characters that a file's name may have

Unit = Annotated[str, Rule("a unit such as kWh", lambda text: bool(re.fullmatch("[kMGT]?Wh?", text)))]
Measure = Annotated[str, Rule("power, energy or register", lambda text: text in units.MEASURES)]
_Name = Annotated[str, Rule("a model's name", lambda name: len(name) <= _LONGEST_NAME and name.isprintable())]


class _SavedConfig(TypedDict):
    """The top-level keys that are taken from a saved config. Every other key is left out, a user's own included."""

    name: _Name | None  # None if a user's main config describes the model itself
    horizon: str | int
    days: list[int] | None
    history: str | int | None
    seed: int
    quantiles: list[float]
    paths: int
    threshold: float | dict[str, float] | None
    periods: list[str] | None
    sums: list[str] | None
    chunk: int | None
    cleaning: dict[str, Any]
    forcing: dict[str, Any]
    model: dict[str, Any]  # built only for a refit, after `check_can_refit` has passed
    # These three are cut down further by `allowed_config`.
    data: dict[str, Any]
    trainer: dict[str, Any]
    logger: NotRequired[dict[str, Any] | None]
    use_rival: NotRequired[bool | None]
    scenarios: NotRequired[dict[str, Any] | None]
    peak_days: NotRequired[dict[str, Any] | None]
    parts: NotRequired[bool | None]
    had_data_path: NotRequired[bool]  # whether `data.path` was set; the path itself is dropped on loading


# The Trainer arguments that shape what is learned. Others choose devices, processes, folders or plugins.
_TRAINER_KEYS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "max_time"),
    *("limit_train_batches", "limit_val_batches", "overfit_batches", "check_val_every_n_epoch", "val_check_interval"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "precision", "deterministic"),
)


def as_saved(config: Config) -> Config:
    """The config to save. It has no time of issue, and no `format`, which could be mistaken for the model's format."""
    left_out = ("format", "only", SHARD_NUMBER, FLEET_SIZE)
    return {key: value for key, value in config.items() if key not in left_out} | {"issued": None}


def allowed_config(saved: Config) -> Config:
    """A complete config: the allowed settings of the saved config, and koopcast's defaults for the rest."""
    keys = declared_fields(_SavedConfig)[0]
    chosen = parse({key: value for key, value in saved.items() if key in keys}, _SavedConfig, "config")
    parse(chosen["model"].get("_target_"), str, "config.model._target_")
    parse(chosen["forcing"].get("kind"), str, "config.forcing.kind")
    reading = {key: value for key, value in chosen["data"].items() if key in _reading_types()}
    defaults = {key: value for key, value in packaged_file("config").items() if key not in ("defaults", "hydra")}
    trainer = {key: value for key, value in chosen["trainer"].items() if key in _TRAINER_KEYS}
    return checked_config(
        defaults
        | chosen
        | {
            "name": name_within_its_folder(chosen["name"]),
            "data": packaged_file("data/default") | allowed_reading(plain_settings(reading), "config.data"),
            "had_data_path": chosen.get("had_data_path", chosen["data"].get("path") is not None),
            "trainer": packaged_file("trainer/cpu") | trainer,
            "logger": packaged_file("logger/tensorboard") if chosen.get("logger") else {},
            "engine": packaged_file("engine/local"),
        }
    )


def allowed_reading(settings: Any, where: str) -> dict[str, Any]:
    """Remembered `data.*` settings. They say how to read a table, and never which table."""
    return parse_table(settings, _reading_types(), (), where)


def name_within_its_folder(name: str | None) -> str | None:
    """A fit looks for `conf/model/NAME.yaml`, so a name that would lead out of that folder keeps only its last part."""
    path = PureWindowsPath(name or "")  # this class splits at both / and \
    return path.name if path.anchor or ".." in path.parts else name


@cache
def _reading_types() -> dict[str, Any]:
    """The type of each setting that may be remembered. `plain_settings` saves all as text, except column lists."""
    names = {field.name for field in fields(ReadSettings)} - {"targets", "inferences", *MODEL_KEYS}
    return (
        dict.fromkeys((*names, "country", "latitude", "longitude", RIVAL_COLUMN), str)
        | dict.fromkeys(COLUMN_KEYS, list[str])
        | {
            LABEL_AS_TARGET: Literal["yes"],
            OTHER_LAYOUT: bool,
            # The reader checks the settings that a user gives, but trusts these, which it found itself.
            "usual_unit": Unit,
            "usual_measure": Measure,
            "usual_dates": Annotated[str, Rule("an order of day, month and year", lambda text: text in ORDERS)],
            "usual_channels": Annotated[str, Rule("a JSON table of names", _is_table_of_names)],
        }
    )


def _is_table_of_names(text: str) -> bool:
    try:
        parse(json.loads(text), dict[str, str], "")
    except ValueError:
        return False
    return True
