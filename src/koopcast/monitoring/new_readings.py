"""Checks new readings against those that a model holds.

`updating/update.py` calls these checks. `held` is the model's history and `new` the later data. Once the two are
joined, `old` is that history on the same rows as the joined `load`.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from koopcast.config.durations import DAY, describe
from koopcast.data import limits, units
from koopcast.data.arrays import runs
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData, tables_in_force
from koopcast.errors import KoopcastError, listing, warn
from koopcast.monitoring.other_unit import OffScale, off_scale
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.fitted_scale import largest_in_fit
from koopcast.prediction.forecast_task import ForecastTask


def grid_mismatch(held: LoadData, new: LoadData) -> str | None:
    """Why `new` cannot share a grid with `held`: its steps are offset, or it starts too far away. None if it can."""
    if (new.start - held.start) % held.step:
        return (
            f"their steps start at {new.label(0)}, and the model's at {held.label(0)}. Check data.stamp and data.clock"
        )
    steps = abs(new.start - held.start) // held.step
    if steps > limits.MOST_STEPS or steps * len(held.series) > limits.MOST_CELLS:
        return f"they start at {new.label(0)}, and the model's at {held.label(0)}. Check their dates, or train again"
    return None


def unit_mismatch(held: LoadData, new: LoadData, task: ForecastTask | None = None) -> str | None:
    """Why the stated unit or measure of the new readings does not suit those that are held; None if it does."""
    # At an hourly step, kW and kWh are the same numbers, so mixing them does no harm. It does if the readings were
    # resampled with no stated unit, since power is averaged and energy is summed.
    is_stated = all(one.measure or one.unit for one in (held, new))
    is_resampled = "resample" in (task or held).read_settings | new.read_settings
    hours_matter = held.day != 24 if is_stated else is_resampled and (task is None or task.refuses_other_scale)
    if (
        held.unit
        and new.unit
        and (units.size(held.unit) != units.size(new.unit) or (held.unit != new.unit and hours_matter))
    ):
        return f"they are in {new.unit}, and the model's are in {held.unit}. Convert them, or train again"
    if held.is_energy != new.is_energy and hours_matter:
        expected, found = (units.ENERGY, units.POWER)[:: 1 if held.is_energy else -1]
        return (
            f"they were read as {found}, and the model's as {expected}. If that is wrong, set data.measure={expected}"
        )
    if new.measure != units.REGISTER and (last := {name: own[1][-1] for name, own in held.register_ends.items()}):
        least, most = np.fmin.reduce(new.values, axis=1), np.fmax.reduce(held.values, axis=None)
        if any(value >= last.get(name, np.inf) > most for name, value in zip(new.series, least, strict=True)):
            return "they look like its register, and were not differenced. Set data.measure=register"
    return None


def readings_off_scale(fitted: FittedModel, held: LoadData, new: LoadData) -> OffScale | None:
    """The new readings whose size shows that they are in another unit; None if there are none.

    Readings from before the held history are judged only if a forecast would read them, since a load may have been far
    smaller years ago.
    """
    first = min((held.start - new.start) // new.step, new.known_steps - fitted.context)
    pairs = (zip(chunk.series, largest_in_fit(chunk.scaler).tolist(), strict=True) for chunk in fitted.chunks)
    largest = dict(chain.from_iterable(pairs))
    return off_scale(replace(held, **tables_in_force(held, new)), new, first, largest)


def off_scale_warning(found: OffScale) -> str:
    """The warning about the readings that are set aside. It raises an error instead if none is left."""
    if found.is_everything:
        raise KoopcastError(f"These readings are not on the model's scale: {found.finding}. {found.advice}")
    return f"Some readings are not on the model's scale, and are set aside: {found.finding}. {found.advice}"


def refuse_stray_readings(old: LoadData, load: LoadData, context: int) -> None:
    """A few readings after a long silence are probably misdated, and would push out the model's history."""
    silent = np.isnan(load.values[:, old.known_steps : load.known_steps]).all(axis=0)
    for _, start, stop in zip(*runs(silent[None]), strict=True):
        after = np.count_nonzero(~silent[stop:]) * load.step
        enough = SHORTEST_HISTORY if stop - start >= context else DAY / 2
        if (stop - start) * load.step > SHORTEST_HISTORY and after < enough:
            raise KoopcastError(
                f"The readings from {load.label(old.known_steps + stop)} on come after a silence of "
                f"{describe((stop - start) * load.step)}. Check their dates. If they are right, give "
                f"{describe(SHORTEST_HISTORY)} of readings or more, or train again."
            )


def warn_of_gaps(old: LoadData, load: LoadData) -> None:
    """Warns of gaps after the end of the old readings, except in series that had no readings before either."""
    first, had_readings = old.known_steps, ~np.isnan(old.values).all(axis=1, keepdims=True)
    rows, starts, stops = runs(np.isnan(load.values[:, first : load.known_steps]) & had_readings)
    if len(rows):
        longest, names = (stops - starts).argmax(), [load.series[row] for row in np.unique(rows)]
        start, stop = first + int(starts[longest]), first + int(stops[longest])
        warn(
            f"The new readings leave a gap in {listing(names, 5)}. The longest, from {load.label(start)} to "
            f"{load.label(stop)}, is {describe((stop - start) * load.step)}. A later update can fill it."
        )
