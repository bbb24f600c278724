"""Checks on the settings that every command shares."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cache
from typing import Any

from koopcast.config import CONFIG_FOLDER, Config, composed, durations, limits
from koopcast.config.cleaning import check_cleaning
from koopcast.config.compose import packaged_file
from koopcast.config.forecast_keys import checked_days, checked_periods, parsed_issue
from koopcast.config.names import as_names
from koopcast.config.overrides import key_of, thresholds_by_series
from koopcast.config.questions import checked_peak_days, checked_scenarios
from koopcast.errors import KoopcastError, listing, one_of, suggestion, true_or_false, warn, whole_number

# A user's copy of the main config may lack these keys. Each defaults to None.
_OPTIONAL_KEYS: Config = {
    **dict.fromkeys(("sums", "periods", "pretraining", "days", "issued", "job", "use_rival")),
    **dict.fromkeys(("scenarios", "peak_days", "parts", "format", "shard", "only")),
    "data": dict.fromkeys(("events", "adjustments", "limits", "rival", "weather", "weather_url", "query"))
    | dict.fromkeys(("latitude", "longitude", "unit", "measure", "weather_clock", "weather_station")),
    "backtest": dict.fromkeys(("issue_time", "delay")),
}


def with_optional_keys(config: Config) -> Config:
    """The config, with None for each optional key that it lacks."""
    groups = {key: defaults | config[key] for key, defaults in _OPTIONAL_KEYS.items() if defaults}
    return _OPTIONAL_KEYS | config | groups


def checked_config(config: Config) -> Config:
    """The config with its values in standard form. A bad value raises an error here, before any work is done."""
    config = with_optional_keys(config)
    _check_keys(config)
    limits.check_counts(config)
    check_cleaning(config["cleaning"])
    if not isinstance(config["use_rival"], bool | None):
        raise KoopcastError(
            f"use_rival must be true or false, not {config['use_rival']!r}. The rival goes in data.rival."
        )
    plain: Config = {
        "days": checked_days(config["days"]),
        "issued": None if config["issued"] is None else str(config["issued"]),
        "threshold": checked_threshold(config["threshold"]),
        "sums": None if config["sums"] is None else list(as_names(config["sums"])),
        "only": None if config["only"] is None else list(as_names(config["only"])),
        "periods": checked_periods(config["periods"]),
        "scenarios": checked_scenarios(config["scenarios"]),
        "peak_days": checked_peak_days(config["peak_days"]),
        "parts": None if config["parts"] is None else true_or_false(config["parts"], "parts"),
        "format": one_of(config["format"] or "csv", "format", ("csv", "parquet")),
        "shard": None if config["shard"] is None else whole_number(config["shard"], "shard"),
        "use_rival": bool(config["use_rival"]),
        "seed": whole_number(config["seed"], "seed", least=0) % 2**32,
        "quantiles": sorted(set(checked_levels(config["quantiles"]))),
        "paths": whole_number(config["paths"], "paths", least=16),
    }
    if config["issued"] is not None:
        parsed_issue(config["issued"])
    for key in ("horizon", "history") if config["history"] is not None else ("horizon",):
        parsed = durations.parse(config[key], key)
        if not isinstance(config[key], str):
            plain[key] = durations.exact_text(parsed) if isinstance(parsed, timedelta) else parsed
    return config | plain


def checked_levels(levels: Sequence[float]) -> list[float]:
    """The quantile levels as floats."""
    try:
        numbers = [float(level) for level in levels]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 < level < 1 for level in numbers):
        raise KoopcastError(f"quantiles must be a list of numbers between 0 and 1, like [0.1,0.9], not {levels}.")
    if len(numbers) > limits.MOST_QUANTILES:
        raise KoopcastError(f"{len(numbers):,} quantiles are past the limit of {limits.MOST_QUANTILES:,}.")
    return numbers


def checked_threshold(threshold: Any) -> float | dict[str, float] | None:
    """The threshold as one number, or as a number for each series, or None."""
    if threshold is None:
        return None
    given = thresholds_by_series(threshold) if isinstance(threshold, str) else threshold
    values = given.values() if isinstance(given, Mapping) else [given]
    if not all(hasattr(value, "__float__") and not isinstance(value, bool) for value in values):
        raise KoopcastError(f"threshold must be a number, or numbers by series like {{north:900}}, not {threshold}.")
    return given


def warn_of_unused(overrides: Sequence[str], unused: Sequence[str], caller: str, config: Config) -> None:
    """Warns of overrides that will have no effect.

    `unused` holds the keys, or groups of keys, that the command or class named `caller` ignores. A key that was added
    with `+`, and that koopcast does not know, gets a warning too.
    """
    keys = [key_of(override) for override in overrides if not override.startswith("~")]
    if ignored := [key for key in keys if key in unused or key.partition(".")[0] in unused]:
        warn(f"{caller} makes no use of {listing(ignored)}.")
    checked_groups = ("engine", "backtest", "forcing", "pretraining")
    for key in (key_of(override) for override in overrides if override.startswith("+")):
        group, _, name = key.rpartition(".")
        is_checked = not group or group in checked_groups
        if is_checked and name in config.get(group, config) and name not in _known_keys(group):
            hint = suggestion(name, _known_keys(group))
            warn(f"{key!r} is not a key of koopcast, so only your own config can make use of it.{hint}")


def _check_keys(config: Config) -> None:
    """Refuses unknown keys in the groups that become function arguments. Hydra lets `+group.key=` add any key."""
    for group in ("data", "cleaning"):
        for key in set(config[group]) - _known_keys(group):
            raise KoopcastError(f"Unknown key '{group}.{key}'.{suggestion(str(key), _known_keys(group))}")


@cache
def _known_keys(group: str) -> frozenset[str]:
    """The keys that koopcast's config files give a group; or the top-level keys, if `group` is empty."""
    if group:
        # A group with no folder, such as `backtest`, is part of the main config.
        files = [packaged_file(f"{group}/{file.stem}") for file in CONFIG_FOLDER.glob(f"{group}/*.yaml")]
        return frozenset(key for file in files or [packaged_file("config")[group]] for key in file) - {"defaults"}
    return frozenset(composed([])) | {folder.name for folder in CONFIG_FOLDER.iterdir()}
