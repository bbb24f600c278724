"""Checks on the settings that every command shares."""

from collections.abc import Mapping, Sequence
from datetime import timedelta

from koopcast import durations
from koopcast.config import Config
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.errors import KoopcastError, whole_number


def checked(config: Config) -> Config:
    """The config with plain values, or an error before any work is done."""
    Cleaner(**config["cleaning"])
    checked_threshold(config["threshold"])
    plain: Config = {
        "seed": whole_number(config["seed"], "seed", least=0) % 2**32,
        "quantiles": sorted(set(checked_levels(config["quantiles"]))),
        "paths": whole_number(config["paths"], "paths", least=16),
    }
    for key in ("horizon", "history") if config["history"] is not None else ("horizon",):
        parsed = durations.parse(config[key], key)
        if not isinstance(config[key], str):
            plain[key] = f"{parsed.total_seconds() / 60:.10g}min" if isinstance(parsed, timedelta) else parsed
    return config | plain


def checked_levels(levels: Sequence[float]) -> list[float]:
    try:
        numbers = [float(level) for level in levels]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 < level < 1 for level in numbers):
        raise KoopcastError(f"quantiles must be a list of numbers between 0 and 1, like [0.1,0.9], not {levels}.")
    return numbers


def checked_threshold(threshold: object) -> None:
    values = threshold.values() if isinstance(threshold, Mapping) else [] if threshold is None else [threshold]
    if not all(hasattr(value, "__float__") and not isinstance(value, bool) for value in values):
        raise KoopcastError(f"threshold must be a number, or numbers by series like {{north:900}}, not {threshold}.")
