"""Settles whether each series is power, energy in each interval, or a register that counts energy up."""

from typing import NamedTuple

import numpy as np

from koopcast.data import units
from koopcast.data.units import ENERGY, POWER, REGISTER
from koopcast.reading import headers
from koopcast.reading.columns.channels import Channel
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.quantities.readings import DAY, Readings
from koopcast.reading.quantities.registers import mirrored, runs_backwards
from koopcast.reading.table import ReadSettings

# A load falls at some time of every day, and about as often as it rises. A register hardly ever falls.
# To tell them apart, the readings must span most of a day and rise several times.
_SHORTEST_SPAN = 0.8 * DAY
_FEWEST_RISES = 6
_MOST_FALLS = 0.02  # the share of a register's changes that may be falls, not counting resets
_MOST_RESETS = 0.15  # the share of a register's changes that may be resets
_RESET_SHARE = 0.3  # a fall to below this share of the previous reading is a reset
_TINY_CHANGE = 1e-3  # even the steadiest load changes by more than this share of its level in a step
_ROWS_SCREENED = 3000  # the quick test for ordinary load looks at this many rows


def settled_units(channels: list[Channel], settings: ReadSettings) -> list[str | None]:
    """Each channel's unit: the user's, or else the file's, or else the unit that the model was fitted with."""
    return [settings.unit or channel.unit or settings.usual_unit for channel in channels]


def settled_measures(
    channels: list[Channel], portions: list[TimedReadings], settings: ReadSettings
) -> list[str | None]:
    """Each channel's measure: POWER, ENERGY or REGISTER. None means that nothing shows it, and power is assumed."""
    if settings.measure:
        return [settings.measure] * len(channels)
    stated = [units.measure_of(settings.unit or channel.unit) for channel in channels]
    says_register = [any(map(headers.says_register, (channel.label, channel.header))) for channel in channels]
    if all(measure == POWER for measure in stated) and not any(says_register):
        return stated
    is_energy = np.array([measure == ENERGY for measure in stated])
    evidence = _evidence(portions, is_energy, any(says_register), settings.inferences.mend_registers)
    # A tariff's register may stand still. A series that shows nothing follows the other series, or the fitted model.
    most_are_registers = evidence.counts_up.sum() > evidence.is_load.sum()
    was_register = settings.usual_measure == REGISTER and not evidence.is_load.any()
    usual = ENERGY if settings.usual_measure == REGISTER else settings.usual_measure
    measures = []
    for position, (channel, measure) in enumerate(zip(channels, stated, strict=True)):
        if measure == POWER:  # the unit may be wrong, because people write kW for kWh
            is_register = says_register[position] and evidence.counts_up[position] and evidence.never_falls[position]
        elif settings.usual_measure in (ENERGY, POWER):  # one odd day must not overturn what the fit found
            is_register = evidence.counts_up[position] and evidence.never_falls[position]
        elif evidence.is_load[position]:  # it falls often, but so does a register that solar panels drive backwards
            is_register = says_register[position] and evidence.barely_moves[position]
        else:
            would_fall_if_load = (
                measure == ENERGY and evidence.never_falls[position] and _is_zero_each_day(channel.label)
            )
            is_register = (
                evidence.counts_up[position]
                or most_are_registers
                or was_register
                or would_fall_if_load
                or says_register[position]
            )
        says_energy = any(map(headers.says_energy, (channel.label, channel.header)))
        measures.append(REGISTER if is_register else measure or usual or (ENERGY if says_energy else None))
    return measures


def _is_zero_each_day(label: str) -> bool:
    """Whether the label names only export or a tariff. Energy of that kind falls to zero at some time of each day."""
    return headers.says_no_more(label) and (headers.says_export(label) or headers.says_tariff(label))


class _Evidence(NamedTuple):
    """What the values show, as [series] masks. For a series with few readings, all may be false."""

    counts_up: np.ndarray  # rises as a register does
    is_load: np.ndarray  # falls too often, or rises too evenly, to be a register
    never_falls: np.ndarray  # never falls, and is above zero
    barely_moves: np.ndarray  # changes by a tiny share of its level


def _evidence(
    portions: list[TimedReadings], is_energy: np.ndarray, any_says_register: bool, may_fall: bool
) -> _Evidence:
    if (
        not any_says_register
        and len(portions) == 1
        and len(portions[0].names) == 1
        and _all_fall_often(portions[0].load[:_ROWS_SCREENED])
        and _is_in_order(portions[0].instants)
    ):
        none = np.zeros(len(is_energy), dtype=bool)
        return _Evidence(counts_up=none, is_load=~none, never_falls=none, barely_moves=none)
    readings = Readings.of(portions)
    readings = mirrored(readings, runs_backwards(readings) & may_fall)
    # A logger may write a zero for a failed reading.
    before, after = np.roll(readings.values, 1), np.roll(readings.values, -1)
    is_failed = (readings.values == 0) & (before > 0) & (after > before) & (after < 1.1 * before)
    readings = readings[~is_failed]
    changes = readings.changes * (readings.gaps > 0)
    rises, falls = readings.total(changes > 0), readings.total(changes < 0)
    resets = readings.total((changes < 0) & (readings.values + changes < _RESET_SHARE * readings.values))
    moves = rises + falls
    # However short the series, one fall is allowed if it has many rises, and one reset if it has any.
    allowed_falls = np.maximum(_MOST_FALLS * moves, rises >= 3 * _FEWEST_RISES)
    allowed_resets = np.maximum(_MOST_RESETS * moves, rises > 0)
    may_be_register = (falls - resets <= allowed_falls) & (resets <= allowed_resets)
    spans_enough = readings.total(readings.gaps) >= _SHORTEST_SPAN
    rises_enough = spans_enough & (rises >= _FEWEST_RISES)
    never_falls = spans_enough & (falls == 0) & (readings.total(readings.values) > 0)
    # A series whose rises are all equal is not a register, unless its unit is one of energy.
    squares, sums = (readings.total(np.maximum(changes, 0) ** power) for power in (2, 1))
    is_uneven = rises * squares > (1 + 1e-6) * sums**2
    barely_moves = spans_enough & (readings.total(np.abs(changes)) < _TINY_CHANGE * readings.total(readings.values))
    is_ramp = rises_enough & ~is_uneven & ~is_energy
    return _Evidence(
        counts_up=may_be_register & rises_enough & ~is_ramp,
        is_load=~may_be_register | is_ramp,
        never_falls=never_falls,
        barely_moves=barely_moves & (rises > 0),
    )


def _all_fall_often(load: np.ndarray) -> bool:
    """Whether every column both rises and falls often. This quick test rules out registers in most tables."""
    changes = np.diff(load, axis=0)
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    return bool((np.minimum(rises, falls) > np.maximum(0.25 * (rises + falls), _FEWEST_RISES)).all())


def _is_in_order(instants: np.ndarray) -> bool:
    """Whether nearly all the first rows run one way in time, forwards or backwards."""
    steps = np.sign(np.diff(instants[:_ROWS_SCREENED]).astype(np.int64))
    return bool(abs(steps.sum()) >= 0.99 * len(steps))


def description(measure: str | None, unit: str | None, is_mixed: bool) -> str:
    """Tells the user how the readings are understood."""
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
