"""Warns of the weather that Open-Meteo lacks. The service answers with nulls for such weather, and with no error."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from koopcast.errors import listing, warn
from koopcast.weather.open_meteo.requests import ApiRequest
from koopcast.weather.variables import without_unit

Answers = Sequence[tuple[ApiRequest, pd.DataFrame]]


def warn_of_missing_observations(answers: Answers, start: pd.Timestamp, stop: pd.Timestamp) -> None:
    """One warning for each variable that lacks any hour from `start` to `stop`."""
    hours = pd.date_range(start.ceil("h"), stop.floor("h"), freq="h", inclusive="left")
    known: dict[str, dict[str, list[pd.DatetimeIndex]]] = defaultdict(lambda: defaultdict(list))
    in_archive = set()
    for request, frame in answers:
        for name in request.variables:
            known[name][request.station].append(times := _times_with_values(frame, name))
            if request.kind == "archive" and len(times):
                in_archive.add(name)
    has_asked_archive = any(request.kind == "archive" for request, _ in answers)
    for name, by_station in known.items():
        gaps = {station: hours.difference(times[0].append(times[1:])) for station, times in by_station.items()}
        gaps = {station: missing for station, missing in gaps.items() if len(missing)}
        if not gaps:
            continue
        span = _span(min(missing[0] for missing in gaps.values()), max(missing[-1] for missing in gaps.values()))
        if has_asked_archive and name not in in_archive:
            warn(
                f"Open-Meteo's archive has no {name!r} for {listing(gaps, 5)} {span}. A fit leaves out the load from "
                f"before all its weather starts. To fit on the whole history, remove {name!r} from data.covariates, "
                "or try again later if the archive should have it."
            )
        else:
            warn(
                f"Open-Meteo has no observations of {name!r} for {listing(gaps, 5)} in up to "
                f"{max(map(len, gaps.values())):,} hour(s) {span}. Gaps are filled in, and load from before the "
                "weather starts is left out of a fit. Try again later, or give files in data.weather."
            )


def warn_of_missing_runs(answers: Answers) -> None:
    """One warning for each variable for which some answer has no earlier run at all."""
    lacking: dict[str, list[ApiRequest]] = defaultdict(list)
    for request, frame in answers:
        for name in request.variables:
            if not len(_times_with_values(frame, name)):
                lacking[name].append(request)
    for name, requests in lacking.items():
        dates = [day for request in requests for day in request.dates or ()]
        warn(
            f"Open-Meteo has no earlier forecasts of {name!r} for "
            f"{listing(dict.fromkeys(request.station for request in requests), 5)} from {min(dates)} to {max(dates)}, "
            "so there are fewer to learn its errors from, or to backtest on."
        )


def _times_with_values(frame: pd.DataFrame, variable: str) -> pd.DatetimeIndex:
    columns = [header for header in frame if without_unit(header) == variable]
    return pd.DatetimeIndex(frame["time"][frame[columns].notna().any(axis=1).to_numpy(dtype=bool)])


def _span(first: pd.Timestamp, last: pd.Timestamp) -> str:
    return f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"
