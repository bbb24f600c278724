"""The keys that only a job has, checked."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

import pandas as pd

from koopcast.config import Config, durations
from koopcast.config.compose import packaged_file
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.errors import KoopcastError, whole_number
from koopcast.passwords import is_database_url

_LONGEST = timedelta(days=100 * 365)  # a longer span is as good as for ever, and would overflow a timestamp


@dataclass(frozen=True)
class JobSettings:
    """A span of None means never, or for ever."""

    refit: pd.Timedelta | None
    publish: str | None
    corrections: pd.Timedelta
    keep: dict[str, pd.Timedelta | None]  # for readings, weather and forecasts
    models_kept: int
    scored_span: pd.Timedelta | None

    @classmethod
    def of(cls, config: Config) -> Self:
        config = packaged_file("config") | config  # a user's copy of the main config may lack these keys
        if config["data"]["path"] is None:
            raise KoopcastError("A job needs its readings. Name a file, a folder or a database's table in data.path.")
        if config["publish"] is not None and (not is_database_url(config["publish"]) or "#" in config["publish"]):
            raise KoopcastError(
                "publish must be a database's URL with no table, like postgresql://user@host/database or "
                "sqlite:///forecasts.db."
            )
        if not isinstance(config["keep"], dict):
            raise KoopcastError("keep is a group of keys. Set keep.readings, keep.weather or keep.forecasts.")
        keep = {kind: _span(config["keep"][kind], f"keep.{kind}") for kind in ("readings", "weather", "forecasts")}
        for kind in ("readings", "weather"):
            if (keep[kind] or _LONGEST) < SHORTEST_HISTORY:
                raise KoopcastError(f"keep.{kind} must be {durations.describe(SHORTEST_HISTORY)} or more, for a refit.")
        return cls(
            refit_period(config),
            config["publish"],
            _span(config["corrections"], "corrections") or pd.Timedelta(0),
            keep,
            whole_number(config["keep"]["models"], "keep.models"),
            _span(config["score"]["last"], "score.last"),
        )


def refit_period(config: Config) -> pd.Timedelta | None:
    period = (packaged_file("config") | config)["refit"]
    return _span(None if period is False else period, "refit")


def _span(value: Any, key: str) -> pd.Timedelta | None:
    if value is None:
        return None
    if isinstance(value, bool) or isinstance(parsed := durations.parse(value, key), int):
        raise KoopcastError(f"{key} must be a duration with its unit, like 4w, or null. It cannot be {value}.")
    return pd.Timedelta(min(parsed, _LONGEST))
