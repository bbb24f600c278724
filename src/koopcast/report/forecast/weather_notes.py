"""Notes on the weather that a forecast used, for its report and for the terminal."""

from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.weather.variables import kind_of

_MAX_STATION_NOTES = 5  # at most this many series get a note on their stations' weights


def weather_notes(forecast: Distribution, task: ForecastTask) -> list[str]:
    scenarios, past = forecast.weather_scenarios, forecast.past
    notes = []
    if scenarios.basis and scenarios.changes is not None:
        # Take a day from the first lead at which the weather is uncertain, or less if the weather runs out sooner.
        first = int(scenarios.changes.any(axis=(0, 1, 3)).argmax())
        stop = min(first + past.day, scenarios.runs_out or first + past.day)
        first_day = scenarios.changes[:, :, first : max(stop, first + 1)]  # [sample, site, lead, covariate]
        sizes = zip(past.covariate_names, first_day.std(axis=0).mean(axis=(0, 1)).tolist(), strict=True)
        errors = ", ".join(f"{size:.2g} in {name!r}" for name, size in sizes if size)
        notes.append(
            f"The band allows for the weather forecast's error, going by {scenarios.basis}: on the first day, "
            f"about {errors}."
        )
    elif exact := [name for name in past.covariate_names if kind_of(name) and name not in task.weather]:
        notes.append(
            f"The band takes the values given for {listing(exact)} as exact. In data.weather, they would count "
            "as a forecast."
        )
    notes += [
        f"Going by its values, {name!r} is in {unit}. If not, put its unit in its header, as in 'temperature (°C)'."
        for name, unit in task.guessed_degrees.items()
    ]
    blended = [(series, weights) for series, weights in task.stations.items() if len(weights) > 1]
    for series, weights in blended[:_MAX_STATION_NOTES]:
        shares = ", ".join(f"{weight:.0%} {station!r}" for station, weight in weights.items())
        notes.append(f"The weather of {series!r} is {shares}.")
    return notes
