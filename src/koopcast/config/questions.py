"""Checks the keys that ask a forecast further questions: `scenarios` and `peak_days`."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import yaml

from koopcast.errors import KoopcastError, listing, suggestion

Scenario = dict[str, dict[str, float]]  # by covariate: {"add": number} or {"scale": number}
_MOST_SCENARIOS = 1000
_SCENARIO_FORM = "like {hot:{temperature:3},dull:{irradiance:{scale:0.5}}}"
_PEAK_DAYS_FORM = "like {count:5,from:06-01,to:09-30}"
_USUAL_YEAR = 2001  # one with no 29 February


class Season(NamedTuple):
    """A span of local dates, in days from 1970."""

    first: int
    stop: int


def checked_scenarios(given: Any) -> dict[str, Scenario] | None:
    """The scenarios by name, with every change in its long form. None if there are none."""
    if (scenarios := _as_mapping(given, "scenarios", _SCENARIO_FORM)) is None:
        return None
    if len(scenarios) > _MOST_SCENARIOS:
        raise KoopcastError(f"{len(scenarios):,} scenarios are past the limit of {_MOST_SCENARIOS:,}.")
    checked = {}
    for name, changes in scenarios.items():
        if not isinstance(changes, Mapping):
            raise KoopcastError(f"scenarios: {name!r} must name the covariates that it changes, {_SCENARIO_FORM}.")
        checked[str(name)] = {str(key): _checked_change(change, name, key) for key, change in changes.items()}
    return checked or None


def check_scenario_covariates(scenarios: Mapping[str, Scenario] | None, covariates: Collection[str]) -> None:
    for name, changes in (scenarios or {}).items():
        for covariate in (covariate for covariate in changes if covariate not in covariates):
            fix = f"Its covariates are {listing(covariates)}." if covariates else "Name it in data.covariates, and fit."
            raise KoopcastError(
                f"scenarios: {name!r} changes {covariate!r}, which the model does not use."
                f"{suggestion(covariate, covariates)} {fix}"
            )


def checked_peak_days(given: Any) -> dict[str, Any] | None:
    """`count`, and the season's first and last day as MM-DD. None if it is not set."""
    if (settings := _as_mapping(given, "peak_days", _PEAK_DAYS_FORM)) is None:
        return None
    if set(settings) != {"count", "from", "to"}:
        raise KoopcastError(f"peak_days needs count, from and to, {_PEAK_DAYS_FORM}. It has {listing(settings)}.")
    first, last = (_checked_day(settings[key], key) for key in ("from", "to"))
    days, count = (last - first).days % 365 + 1, str(settings["count"])
    if not (count.isdecimal() and len(count) < 4 and 0 < int(count) <= days):
        raise KoopcastError(f"peak_days: count must be a whole number from 1 to the season's {days} days, not {count}.")
    return {"count": int(count), "from": f"{first:%m-%d}", "to": f"{last:%m-%d}"}


def seasons_between(peak_days: Mapping[str, Any], first: date, last: date) -> list[Season]:
    """The seasons of `peak_days` that hold any of the dates from `first` to `last`. A season may span the new year."""
    seasons, epoch = [], date(1970, 1, 1)
    for year in range(first.year - 1, last.year + 1):
        start = date.fromisoformat(f"{year}-{peak_days['from']}")
        end = date.fromisoformat(f"{year + (peak_days['to'] < peak_days['from'])}-{peak_days['to']}")
        if start <= last and end >= first:
            seasons.append(Season((start - epoch).days, (end - epoch).days + 1))
    return seasons


def _checked_change(change: Any, scenario: object, covariate: object) -> dict[str, float]:
    where = f"scenarios: the change to {covariate!r} in {scenario!r}"
    change = change if isinstance(change, Mapping) else {"add": change}
    if set(change) == {"add", "scale"}:
        raise KoopcastError(f"{where} has both add and scale. Keep one of them.")
    try:
        [(how, amount)] = change.items()
        if how in ("add", "scale") and not isinstance(amount, bool) and math.isfinite(float(amount)):
            return {how: float(amount)}
    except (TypeError, ValueError):
        pass
    raise KoopcastError(f"{where} must be a number to add, or a scale, {_SCENARIO_FORM}.")


def _checked_day(text: object, key: str) -> date:
    try:
        month, day = map(int, str(text).split("-"))
        return date(_USUAL_YEAR, month, day)
    except (ValueError, OverflowError):
        raise KoopcastError(
            f"peak_days: {key} must be a month and a day that every year has, like 06-01, not {text}."
        ) from None


def _as_mapping(given: Any, key: str, form: str) -> Mapping[Any, Any] | None:
    """Hydra cannot parse a key that has a space or quotes. So the mapping may still be text, as it was typed."""
    if isinstance(given, str) and given.startswith("{"):
        spaced = re.sub(r"""("[^"]*"|'[^']*')|:""", lambda found: found[1] or ": ", given)
        with suppress(yaml.YAMLError, RecursionError):
            given = yaml.load(spaced, yaml.BaseLoader)  # this loader builds only text, lists and mappings
    if given is None or isinstance(given, Mapping):
        return given
    raise KoopcastError(f"Cannot read {key}={given}. Write it {form}.")
