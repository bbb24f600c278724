"""Turns a meter's channels into loads, judging by their values.

Export is left out, as is a second record of the same energy, and tariffs are added up. A label's "fate" is `LEFT_OUT`,
or the name of the load that it becomes part of. A label with no fate stays a series.
"""

import itertools
import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.errors import listing
from koopcast.reading import headers
from koopcast.reading.columns.channels import LEFT_OUT, MOST_CHANNELS, note_left_out
from koopcast.reading.columns.roles import LABEL_AS_TARGET
from koopcast.reading.quantities.channel_values import (
    GriddedChannel,
    follows_the_sun,
    is_same_energy,
    moves_like_temperature,
    same_days,
    taking_turns,
)
from koopcast.reading.table import Findings, ReadSettings
from koopcast.weather.standard_units import variable_of

_METERS_SAMPLED = 20


def loads_among(
    rows: list[GriddedChannel], wall: pd.DatetimeIndex, settings: ReadSettings, findings: Findings
) -> list[GriddedChannel]:
    """The rows that are loads. `wall` is the grid in local time. A label has the same fate at every meter."""
    open_rows = {row for row in rows if row.channel.is_open and row.name not in settings.usual_series}
    by_label: dict[str, list[GriddedChannel]] = {}
    for row in filter(open_rows.__contains__, rows):
        by_label.setdefault(row.channel.label, []).append(row)
    if not by_label or len(by_label) > MOST_CHANNELS:
        return rows
    fates = {label: settings.usual_channels[label] for label in by_label if label in settings.usual_channels}
    # For a model, a new label is a new series. But if the model's load is a sum of tariffs, it may be another tariff.
    if len(fates) < len(by_label) and not (settings.usual_series and not any(fates.values())):
        meters = list(dict.fromkeys(row.channel.meter for row in rows))[:_METERS_SAMPLED]
        pooled = {
            label: _pooled(label_rows, meters) for label, label_rows in by_label.items() if fates.get(label) != LEFT_OUT
        }
        tiled = wall[np.tile(np.arange(len(wall)), len(meters))]
        fates = _fates(pooled, tiled, settings, findings) | fates
    findings.channels |= fates
    kept = [label for label in by_label if fates.get(label) != LEFT_OUT]
    # For the labels that stand in a column, and are not headers.
    header_of = {label: own[0].channel.header for label, own in by_label.items() if own[0].channel.header != label}
    first = rows[0].channel
    is_new_series = settings.usual_series and not first.meter and first.header not in settings.usual_series
    if len(kept) == 1 and kept[0] in header_of and len(open_rows) == len(rows) and not is_new_series:
        fates.setdefault(kept[0], header_of[kept[0]])  # the name that it would have if it were the only label
    if any(fates.values()) or any(fates.get(label) == LEFT_OUT for label in header_of):
        findings.note_inference()
        for key in ("target", "series"):  # setting these would keep the channels as separate series
            findings.settings.pop(key, None)
    elif fates and kept:
        findings.settings["target"] = kept[0] if len(kept) == 1 else kept
    return _combined(rows, [fates.get(row.channel.label) if row in open_rows else None for row in rows])


def _combined(rows: list[GriddedChannel], fates: list[str | None]) -> list[GriddedChannel]:
    """Drops the rows that are left out, and adds up the rows that are parts of one load."""
    loads: dict[str, GriddedChannel] = {}
    for row, fate in zip(rows, fates, strict=True):
        if fate != LEFT_OUT:
            name = row.name if fate is None else row.channel.meter or fate
            loads[name] = _added(loads[name], row) if name in loads else replace(row, name=name)
    return list(loads.values())


def _pooled(rows: list[GriddedChannel], meters: list[str]) -> GriddedChannel:
    """One row that holds a label's values at each of these meters, end to end."""
    by_meter, blank = {row.channel.meter: row.values for row in rows}, np.full(len(rows[0].values), np.nan)
    return replace(rows[0], values=np.concatenate([by_meter.get(meter, blank) for meter in meters]))


def _fates(
    rows: dict[str, GriddedChannel], wall: pd.DatetimeIndex, settings: ReadSettings, findings: Findings
) -> dict[str, str]:
    """The fate of each label that is not a series by itself. Export is kept if `data.target` asks for it."""
    fates: dict[str, str] = {}

    def leave_out(dropped: list[GriddedChannel], reason: str) -> list[GriddedChannel]:
        if labels := list(dict.fromkeys(row.channel.label for row in dropped)):
            note_left_out(labels, reason, findings)
            fates.update(dict.fromkeys(labels, LEFT_OUT))
        return [row for label, row in rows.items() if label not in fates]

    ranked = sorted(rows.values(), key=lambda row: (-row.readings, row.measure == units.REGISTER))
    repeats = [later for first, later in itertools.combinations(ranked, 2) if is_same_energy(first, later, wall)]
    kept = leave_out(repeats, "the same energy again")
    if settings.inferences.screen_columns:
        kept = leave_out(_temperatures(kept, wall, findings), "a temperature, by its values")
    sunny = [] if LABEL_AS_TARGET in findings.habits else [row for row in kept if follows_the_sun(row.values, wall)]
    others = [row for row in kept if row not in sunny]
    loads = [row for row in others if _varies(row)]
    if (others or findings.has_empty_load) and len(loads) <= max(len(taking_turns(loads, wall)), 1):
        kept = leave_out(sunny, "export, which follows the sun")
    elif others and sunny:  # in a panel, a daytime load such as a canteen looks the same
        findings.note(
            f"{listing(row.channel.label for row in sunny)} follow(s) the sun. If that is generation, leave it out by "
            "naming the others in data.target."
        )
    flat = [row for row in kept if not _varies(row) and np.nan_to_num(row.values).any()]
    varying = [row for row in kept if row not in flat]
    if tariffs := taking_turns(varying, wall):
        whole = reduce(_added, tariffs)
        totals = [row for row in varying if row not in tariffs and same_days(whole, row, wall)]
        varying = [row for row in leave_out(totals, "the same energy again") if row not in flat]
    if varying and (fates or tariffs) and len(varying) <= max(len(tariffs), 1):  # one meter, and not a panel
        leave_out(flat, "not varying like a load")
    if tariffs:
        labels, first = [row.channel.label for row in tariffs], tariffs[0].channel
        fates |= dict.fromkeys(labels, _shared_words(labels) if first.label == first.header else first.header)
        findings.note(
            f"Added up, as one meter's tariffs: {listing(labels)}. To keep them apart, list them in data.target."
        )
    return fates


def _temperatures(rows: list[GriddedChannel], wall: pd.DatetimeIndex, findings: Findings) -> list[GriddedChannel]:
    """The channels that are outdoor temperatures. A smooth load can look the same, so the labels must agree."""
    electric = [row for row in rows if row.channel.unit or headers.says_electricity(row.channel.label)]
    unnamed = [row for row in rows if row not in electric and not headers.says_appliance(row.channel.label)]
    alike = [row for row in unnamed if moves_like_temperature(row.values, wall)]
    found = alike if electric else [row for row in alike if variable_of(row.channel.label) == "temperature"]
    if len(alike) == 1 < len(rows) and not found:
        findings.note(
            f"{alike[0].channel.label!r} moves like a temperature. If it is one, name the others in data.target."
        )
    return found if len(found) < len(rows) else []


def _varies(row: GriddedChannel) -> bool:
    return bool(np.fmin.reduce(row.values) < np.fmax.reduce(row.values))


def _shared_words(labels: list[str]) -> str:
    """A name for the sum of some tariffs, from the words that all their labels have."""
    word_lists = [re.sub(r"\((?![kMG]?Wh?\)).*?\)", "", label).replace("_", " ").split() for label in labels]
    shared = " ".join(word for word in word_lists[0] if all(word in other for other in word_lists))
    return shared if shared[:1].isalnum() else f"load {shared}".strip()


def _added(first: GriddedChannel, second: GriddedChannel) -> GriddedChannel:
    """The sum of two tariffs.

    A tariff may be blank while another runs. But if blanks are rare, a blank beside a zero is a gap in the load.
    """
    values = np.stack([first.values, second.values])
    is_blank, is_on = np.isnan(values), np.nan_to_num(values) != 0
    are_blanks_rare = is_blank.sum() < 0.2 * len(first.values)
    is_gap = is_blank.all(axis=0) | (is_blank.any(axis=0) & ~is_on.any(axis=0) & are_blanks_rare)
    total = np.where(is_gap, np.nan, np.nansum(values, axis=0))
    ends = np.stack([first.register_ends[0], first.register_ends[1] + second.register_ends[1]])
    is_in_step = np.array_equal(first.register_ends[0], second.register_ends[0])
    return replace(first, values=total.round(9), register_ends=ends if is_in_step else ends * np.nan)
