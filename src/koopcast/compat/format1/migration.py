"""Brings a model saved in format 1 up to format 2."""

import gzip
import json
import re
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from koopcast.config.checks import with_optional_keys
from koopcast.data.calendar import SavedCalendar, holiday_kind, kinds_by_date
from koopcast.data.places import holiday_calendar
from koopcast.errors import warn
from koopcast.reading.remembered import plain_settings

# By country, every name that releases 0.60 to 0.111 of `holidays` gave, with its dates in the reference years.
FORMER_HOLIDAYS = Path(__file__).with_name("holidays.json.gz")
REFERENCE_YEARS = range(2025, 2027)

_RENAMED_TENSORS = {
    r"^record\.": "held_out.",
    r"\bspread\.(size|pattern|power|shape)$": r"error_quantiles.\1",
    r"\bspread\.usual_turbulence$": "error_quantiles.usual_volatility",
}
_RENAMED_IN_THE_DEFAULT = {"closure": "network", "gain": "damping", "neighbour_modes": "panel_components"}

PREDICTOR_KINDS = {"forced_koopman_format1": "koopcast.compat.format1.predictor.Format1Predictor"}


def migrate(manifest: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Changes both in place."""
    config = manifest["config"] = with_optional_keys(manifest["config"])
    task = manifest["task"]
    # In that release the `data.*` keys took effect only on the command line, which is when `data.path` was set.
    task["read_settings"] = plain_settings(config["data"]) if config["data"]["path"] else {}
    task |= {"joins_long_data": False, "reads_literally": True, "keeps_recurring_peaks": False, "tree": None}
    country_of = {name: place["country"] for name, place in zip(task["series"], task["places"], strict=True)}
    for former in list(tensors):
        tensors[_present_name(former, manifest["chunks"])] = tensors.pop(former)
    for at, chunk in enumerate(manifest["chunks"]):
        prefix = f"{at}.predictor."
        kinds = [value for name, value in tensors.items() if name.startswith(prefix) and "holiday_kinds" in name]
        first_second = task["fitted_until"] - chunk["shape"]["history"] * task["step_seconds"]
        first, last = (datetime.fromtimestamp(second, UTC).year for second in (first_second, task["fitted_until"]))
        countries = sorted({country_of[name] for name in chunk["series"]} - {None})
        holidays = _renamed_holidays(set(kinds[0].tolist()) if kinds else set(), countries, range(first - 1, last + 2))
        chunk["calendar"] = asdict(SavedCalendar(holidays, weekend_by_date=False))
        if chunk["kind"] == "forced_dmd" and chunk["settings"]["system"]["kind"] == "response":
            chunk["kind"] = "kicked_koopman"
        if chunk["kind"] == "forced_koopman":
            chunk["kind"] = "forced_koopman_format1"
        for name in [name for name in tensors if name.startswith(prefix) and name.endswith("copula.loadings")]:
            copula = name.removesuffix("loadings")
            tensors[f"{copula}calming"], tensors[f"{copula}usual_width"] = (
                torch.tensor([1.0, 0]),
                torch.ones(len(tensors[name])),
            )
        tensors[f"{at}.steady_covariates"] = torch.full((1, len(task["covariates"])), torch.nan)
        tensors[f"{at}.events_met"] = torch.zeros(len(chunk["series"]), 0, dtype=torch.bool)
    manifest["recent"] |= {"added_series": {}, "events": None, "weather": None, "measure": None, "register_ends": {}}


def _present_name(tensor: str, chunks: list[dict[str, Any]]) -> str:
    """The name that format 2 gives to a tensor of format 1."""
    at, _, name = tensor.partition(".")
    for pattern, present in _RENAMED_TENSORS.items():
        name = re.sub(pattern, present, name)
    if at.isdecimal() and chunks[int(at)]["kind"] == "forced_koopman":
        for former, present in _RENAMED_IN_THE_DEFAULT.items():
            name = name.replace(f"predictor.{former}", f"predictor.{present}")
        name = re.sub(r"^predictor\.(?!error_quantiles\.|copula\.)", "predictor.linear.", name)
    return f"{at}.{name}"


def _renamed_holidays(learned: set[int], countries: list[str], years: range) -> dict[str, dict[str, int]]:
    """By country and date: the kind of each holiday, if some that the model learned have since been renamed.

    Format 1 knew a holiday only by a checksum of its name, so a new name would make it look like a new holiday.
    """
    lost = learned - {kind for country in countries for kind in kinds_by_date(country, years).values()}
    if not lost:
        return {}
    former, holidays = json.loads(gzip.decompress(FORMER_HOLIDAYS.read_bytes())), {}
    for country in countries:
        kinds = holidays[country] = kinds_by_date(country, REFERENCE_YEARS)
        for name, days in former.get(holiday_calendar(country, years=()).country, {}).items():
            if holiday_kind(name) in lost:
                kinds |= {day: holiday_kind(name) for day in days if day in kinds and kinds[day] not in learned}
    if lost := lost - {kind for kinds in holidays.values() for kind in kinds.values()}:
        warn(
            f"This model learned {len(lost)} holiday(s) that the installed `holidays` package no longer lists under "
            "any known name. If they come again, their forecast will be off. Train again to mend that."
        )
    return holidays
