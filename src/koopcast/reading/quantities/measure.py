"""Settles whether each series is power, energy in each interval, or a register that counts energy up."""

from typing import NamedTuple

import numpy as np

from koopcast.data import units
from koopcast.data.units import ENERGY, POWER, REGISTER
from koopcast.reading import headers
from koopcast.reading.columns.channels import Channel
from koopcast.reading.quantities.grid import TimedReadings
from koopcast.reading.quantities.readings import DAY, Readings
from koopcast.reading.table import ReadSettings

# Any load falls at some time of the day, and about as often as it rises.
_SHORTEST_SPAN, _FEWEST_RISES = 0.8 * DAY, 6
_MOST_FALLS = 0.02  # as a share of a register's changes
_MOST_RESETS, _RESET = 0.15, 0.3  # likewise; and the share of the reading before that a reset falls below
_BARELY = 1e-3  # a step's change, as a share of the reading; the steadiest loads have more
_ROWS_SCREENED = 3000


def settled_units(channels: list[Channel], settings: ReadSettings) -> list[str | None]:
    return [settings.unit or channel.unit or settings.usual_unit for channel in channels]


def settled_measures(
    channels: list[Channel], portions: list[TimedReadings], settings: ReadSettings
) -> list[str | None]:
    """None where nothing tells, and power is assumed."""
    if settings.measure:
        return [settings.measure] * len(channels)
    stated = [units.measure_of(settings.unit or channel.unit) for channel in channels]
    is_named = [any(map(headers.says_register, (one.label, one.header))) for one in channels]
    if all(measure == POWER for measure in stated) and not any(is_named):
        return stated
    seen = _evidence(portions, np.array([measure == ENERGY for measure in stated]), any(is_named))
    # A register that stands still, as a tariff's may, is like the others.
    by_the_others = seen.counts_up.sum() > seen.is_load.sum()
    by_habit = settings.usual_measure == REGISTER and not seen.is_load.any()
    usual = ENERGY if settings.usual_measure == REGISTER else settings.usual_measure
    measures = []
    for at, (channel, measure) in enumerate(zip(channels, stated, strict=True)):
        if measure == POWER:  # people write kW for kWh
            is_register = is_named[at] and seen.counts_up[at] and seen.never_falls[at]
        elif settings.usual_measure in (ENERGY, POWER):  # one odd day must not overturn what the fit found
            is_register = seen.counts_up[at] and seen.never_falls[at]
        elif seen.is_load[at]:  # unless it runs backwards, as under solar panels
            is_register = is_named[at] and seen.barely_moves[at]
        else:
            must_fall = measure == ENERGY and seen.never_falls[at] and _is_zero_each_day(channel.label)
            is_register = seen.counts_up[at] or by_the_others or by_habit or must_fall or is_named[at]
        says_energy = any(map(headers.says_energy, (channel.label, channel.header)))
        measures.append(REGISTER if is_register else measure or usual or (ENERGY if says_energy else None))
    return measures


def _is_zero_each_day(label: str) -> bool:
    return headers.says_no_more(label) and (headers.says_export(label) or headers.says_tariff(label))


class _Evidence(NamedTuple):
    """What each series' values show. Few readings may show nothing."""

    counts_up: np.ndarray
    is_load: np.ndarray
    never_falls: np.ndarray  # and is above zero
    barely_moves: np.ndarray


def _evidence(portions: list[TimedReadings], is_energy: np.ndarray, is_named: bool) -> _Evidence:
    if (
        not is_named
        and len(portions) == 1
        and len(portions[0].names) == 1
        and _all_fall_often(portions[0].load[:_ROWS_SCREENED])
        and _is_in_order(portions[0].instants)
    ):
        none = np.zeros(len(is_energy), dtype=bool)
        return _Evidence(none, ~none, none, none)
    readings = Readings.of(portions)
    # A logger may write a zero for a failed reading.
    before, after = np.roll(readings.values, 1), np.roll(readings.values, -1)
    readings = readings[~((readings.values == 0) & (before > 0) & (after > before) & (after < 1.1 * before))]
    changes = readings.changes * (readings.gaps > 0)
    rises, falls = readings.total(changes > 0), readings.total(changes < 0)
    resets = readings.total((changes < 0) & (readings.values + changes < _RESET * readings.values))
    moves = rises + falls
    may_be = (falls - resets <= np.maximum(_MOST_FALLS * moves, rises >= 3 * _FEWEST_RISES)) & (
        resets <= np.maximum(_MOST_RESETS * moves, rises > 0)
    )
    lasts = readings.total(readings.gaps) >= _SHORTEST_SPAN
    is_long, is_still = lasts & (rises >= _FEWEST_RISES), lasts & (falls == 0) & (readings.total(readings.values) > 0)
    # An even ramp with no unit is no meter's.
    squares, sums = (readings.total(np.maximum(changes, 0) ** power) for power in (2, 1))
    is_uneven = rises * squares > (1 + 1e-6) * sums**2
    barely_moves = lasts & (readings.total(np.abs(changes)) < _BARELY * readings.total(readings.values))
    is_ramp = is_long & ~is_uneven & ~is_energy
    return _Evidence(may_be & is_long & ~is_ramp, ~may_be | is_ramp, is_still, barely_moves & (rises > 0))


def _all_fall_often(load: np.ndarray) -> bool:
    """The quick way, for most tables."""
    changes = np.diff(load, axis=0)
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    return bool((np.minimum(rises, falls) > np.maximum(0.25 * (rises + falls), _FEWEST_RISES)).all())


def _is_in_order(instants: np.ndarray) -> bool:
    steps = np.sign(np.diff(instants[:_ROWS_SCREENED]).astype(np.int64))
    return bool(abs(steps.sum()) >= 0.99 * len(steps))


def description(measure: str | None, unit: str | None, is_mixed: bool) -> str:
    if is_mixed:
        return "The series differ in their units or in what they measure, so their total means nothing."
    if measure is None:
        return (
            "No unit is given, so the readings are taken for power, and energy is their mean times the hours. If each "
            "is its interval's energy, set data.measure=energy or data.unit=kWh."
        )
    said = {
        POWER: "The readings are power",
        ENERGY: "The readings are the energy in each interval",
        REGISTER: "The readings are a register's. The load is its gain in each interval",
    }[measure]
    assumed = " Energy is their mean times the hours." if measure == POWER else " Energy is their sum."
    return f"{said}, in {unit}." if unit else f"{said}, in a unit that is not given.{assumed}"
