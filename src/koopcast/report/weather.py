"""What a forecast says of the weather that it used."""

from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.weather.variables import kind_of

_MOST_SERIES = 5


def weather_notes(forecast: Distribution, task: ForecastTask) -> list[str]:
    outlook, past, notes = forecast.weather_scenarios, forecast.past, []
    if outlook.basis and outlook.changes is not None:
        first = int(outlook.changes.any(axis=(0, 1, 3)).argmax())
        first_day = outlook.changes[
            :, :, first : max(min(first + past.day, outlook.runs_out or first + past.day), first + 1)
        ]
        sizes = zip(past.covariate_names, first_day.std(axis=0).mean(axis=(0, 1)).tolist(), strict=True)
        errors = ", ".join(f"{size:.2g} in {name!r}" for name, size in sizes if size)
        notes.append(
            f"The band allows for the weather forecast's error, going by {outlook.basis}: on the first day, "
            f"about {errors}."
        )
    elif exact := [name for name in past.covariate_names if kind_of(name) and name not in task.weather]:
        notes.append(
            f"The band takes the values given for {listing(exact)} as exact. In data.weather, they would count "
            "as a forecast."
        )
    several = [(series, weights) for series, weights in task.stations.items() if len(weights) > 1]
    for series, weights in several[:_MOST_SERIES]:
        shares = ", ".join(f"{weight:.0%} {station!r}" for station, weight in weights.items())
        notes.append(f"The weather of {series!r} is {shares}.")
    return notes
