"""Checks on the settings that every command shares."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cache
from typing import Any

from omegaconf import OmegaConf

from koopcast.config import CONFIG_FOLDER, Config, composed, durations, limits
from koopcast.config.cleaning import check_cleaning
from koopcast.config.forecast_keys import checked_days, checked_periods, parsed_issue
from koopcast.config.names import as_names
from koopcast.config.overrides import key_of, thresholds_by_series
from koopcast.errors import KoopcastError, listing, suggestion, warn, whole_number

# With their defaults. A user's own copy of the main config may lack these keys.
OPTIONAL_KEYS: Config = dict.fromkeys(("sums", "periods", "pretraining", "days", "issued")) | {
    "data": dict.fromkeys(("events", "rival", "weather", "weather_url", "latitude", "longitude", "unit", "measure")),
    "backtest": dict.fromkeys(("issue_time", "delay")),
}


def with_optional_keys(config: Config) -> Config:
    added = OPTIONAL_KEYS
    return added | config | {key: group | config[key] for key, group in added.items() if group}


def checked_config(config: Config) -> Config:
    """The config with plain values, or an error before any work is done."""
    config = with_optional_keys(config)
    _check_keys(config)
    limits.check_counts(config)
    check_cleaning(config["cleaning"])
    plain: Config = {
        "days": checked_days(config["days"]),
        "issued": None if config["issued"] is None else str(config["issued"]),
        "threshold": checked_threshold(config["threshold"]),
        "sums": None if config["sums"] is None else list(as_names(config["sums"])),
        "periods": checked_periods(config["periods"]),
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
    given = thresholds_by_series(threshold) if isinstance(threshold, str) else threshold
    values = given.values() if isinstance(given, Mapping) else [] if threshold is None else [given]
    if not all(hasattr(value, "__float__") and not isinstance(value, bool) for value in values):
        raise KoopcastError(f"threshold must be a number, or numbers by series like {{north:900}}, not {threshold}.")
    return given


def warn_of_unused(overrides: Sequence[str], unused: Sequence[str], user: str, config: Config) -> None:
    """`unused` holds keys, or groups of keys, that `user` cannot act on. Keys of the user's own are unused too."""
    keys = [key_of(override) for override in overrides if not override.startswith("~")]
    if ignored := [key for key in keys if key in unused or key.partition(".")[0] in unused]:
        warn(f"{user} makes no use of {listing(ignored)}.")
    own_groups = ("engine", "backtest", "forcing", "pretraining")
    for key in (key_of(override) for override in overrides if override.startswith("+")):
        group, _, name = key.rpartition(".")
        if (not group or group in own_groups) and name in config.get(group, config) and name not in _known_keys(group):
            hint = suggestion(name, _known_keys(group))
            warn(f"{key!r} is not a key of koopcast, so only your own config can make use of it.{hint}")


def _check_keys(config: Config) -> None:
    """These groups become arguments, and Hydra lets `+group.key=` add any key to them."""
    for group in ("data", "cleaning"):
        for key in set(config[group]) - _known_keys(group):
            raise KoopcastError(f"Unknown key '{group}.{key}'.{suggestion(str(key), _known_keys(group))}")


@cache
def _known_keys(group: str) -> frozenset[str]:
    """The keys that our own config files give a group; the top-level ones if `group` is empty."""
    if group:
        files = [OmegaConf.load(file) for file in CONFIG_FOLDER.glob(f"{group}/*.yaml")]
        return frozenset(str(key) for file in files or [composed([])[group]] for key in file) - {"defaults"}
    return frozenset(composed([])) | {folder.name for folder in CONFIG_FOLDER.iterdir()}
