"""Turns a meter's channels into loads: without export or the same energy twice, and with tariffs added up."""

import itertools
import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.errors import listing
from koopcast.reading.columns.channels import LEFT_OUT, MOST_CHANNELS, note_left_out
from koopcast.reading.columns.roles import LABEL_AS_TARGET
from koopcast.reading.quantities.channel_values import (
    Row,
    follows_the_sun,
    is_same_energy,
    same_days,
    taking_turns,
)
from koopcast.reading.table import Findings, ReadSettings

_METERS_SAMPLED = 20


def loads_among(rows: list[Row], wall: pd.DatetimeIndex, settings: ReadSettings, findings: Findings) -> list[Row]:
    """`wall` is the grid on the local clock. What is found for a label holds for every meter."""
    open_rows = {row for row in rows if row.channel.is_open and row.name not in settings.usual_series}
    by_label: dict[str, list[Row]] = {}
    for row in filter(open_rows.__contains__, rows):
        by_label.setdefault(row.channel.label, []).append(row)
    if not by_label or len(by_label) > MOST_CHANNELS:
        return rows
    fates = {label: settings.usual_channels[label] for label in by_label if label in settings.usual_channels}
    # Beside a model's series, a new label is a new series; beside its tariffs, it may be one more.
    if len(fates) < len(by_label) and not (settings.usual_series and not any(fates.values())):
        meters = list(dict.fromkeys(own.channel.meter for own in rows))[:_METERS_SAMPLED]
        pooled = {label: _pooled(own, meters) for label, own in by_label.items() if fates.get(label) != LEFT_OUT}
        tiled = wall[np.tile(np.arange(len(wall)), len(meters))]
        fates = _fates(pooled, tiled, LABEL_AS_TARGET in findings.habits, findings) | fates
    findings.channels |= fates
    left = [label for label in by_label if fates.get(label) != LEFT_OUT]
    header_of = {label: own[0].channel.header for label, own in by_label.items() if own[0].channel.header != label}
    first = rows[0].channel
    is_new_series = settings.usual_series and not first.meter and first.header not in settings.usual_series
    if len(left) == 1 and left[0] in header_of and len(open_rows) == len(rows) and not is_new_series:
        fates.setdefault(left[0], header_of[left[0]])  # as it would be named with no other labels
    if any(fates.values()) or any(fates.get(label) == LEFT_OUT for label in header_of):
        findings.interpret()
        for key in ("target", "series"):  # named, they would stand apart
            findings.settings.pop(key, None)
    elif fates:
        findings.settings["target"] = left[0] if len(left) == 1 else left
    return _combined(rows, [fates.get(row.channel.label) if row in open_rows else None for row in rows])


def _combined(rows: list[Row], fates: list[str | None]) -> list[Row]:
    loads: dict[str, Row] = {}
    for row, fate in zip(rows, fates, strict=True):
        if fate != LEFT_OUT:
            name = row.name if fate is None else row.channel.meter or fate
            loads[name] = _added(loads[name], row) if name in loads else replace(row, name=name)
    return list(loads.values())


def _pooled(rows: list[Row], meters: list[str]) -> Row:
    """Some meters' values, end to end."""
    own, none = {row.channel.meter: row.values for row in rows}, np.full(len(rows[0].values), np.nan)
    return replace(rows[0], values=np.concatenate([own.get(meter, none) for meter in meters]))


def _fates(rows: dict[str, Row], wall: pd.DatetimeIndex, are_asked_for: bool, findings: Findings) -> dict[str, str]:
    """For a label that is no series of its own: LEFT_OUT, or the name of the load that it is part of."""
    fates: dict[str, str] = {}

    def leave_out(some: list[Row], reason: str) -> list[Row]:
        if labels := list(dict.fromkeys(row.channel.label for row in some)):
            note_left_out(labels, reason, findings)
            fates.update(dict.fromkeys(labels, LEFT_OUT))
        return [row for label, row in rows.items() if label not in fates]

    ranked = sorted(rows.values(), key=lambda row: (-row.readings, row.measure == units.REGISTER))
    again = [later for first, later in itertools.combinations(ranked, 2) if is_same_energy(first, later, wall)]
    left = leave_out(again, "the same energy again")
    sunny = [] if are_asked_for else [row for row in left if follows_the_sun(row.values, wall)]
    others = [row for row in left if row not in sunny]
    loads = [row for row in others if _varies(row)]
    if others and len(loads) <= max(len(taking_turns(loads, wall)), 1):
        left = leave_out(sunny, "export, which follows the sun")
    elif others and sunny:  # in a panel it may be a canteen
        findings.note(
            f"{listing(row.channel.label for row in sunny)} follow(s) the sun. If that is generation, leave it out by "
            "naming the others in data.target."
        )
    flat = [row for row in left if not _varies(row) and np.nan_to_num(row.values).any()]
    varying = [row for row in left if row not in flat]
    if tariffs := taking_turns(varying, wall):
        whole = reduce(_added, tariffs)
        totals = [row for row in varying if row not in tariffs and same_days(whole, row, wall)]
        varying = [row for row in leave_out(totals, "the same energy again") if row not in flat]
    if varying and (fates or tariffs) and len(varying) <= max(len(tariffs), 1):  # so this is no panel
        leave_out(flat, "not varying like a load")
    if tariffs:
        labels, first = [row.channel.label for row in tariffs], tariffs[0].channel
        fates |= dict.fromkeys(labels, _shared_words(labels) if first.label == first.header else first.header)
        findings.note(
            f"Added up, as one meter's tariffs: {listing(labels)}. To keep them apart, list them in data.target."
        )
    return fates


def _varies(row: Row) -> bool:
    return bool(np.fmin.reduce(row.values) < np.fmax.reduce(row.values))


def _shared_words(labels: list[str]) -> str:
    each = [re.sub(r"\((?![kMG]?Wh?\)).*?\)", "", label).replace("_", " ").split() for label in labels]
    shared = " ".join(word for word in each[0] if all(word in other for other in each))
    return shared if shared[:1].isalnum() else f"load {shared}".strip()


def _added(one: Row, other: Row) -> Row:
    """A tariff may be blank while another runs. If it is not as a habit, its blank is a gap in the load."""
    values = np.stack([one.values, other.values])
    is_blank, is_on = np.isnan(values), np.nan_to_num(values) != 0
    total = np.where(
        is_blank.all(axis=0) | (is_blank.any(axis=0) & ~is_on.any(axis=0) & (is_blank.sum() < 0.2 * len(one.values))),
        np.nan,
        np.nansum(values, axis=0),
    )
    ends = np.stack([one.register_ends[0], one.register_ends[1] + other.register_ends[1]])
    is_in_step = np.array_equal(one.register_ends[0], other.register_ends[0])
    return replace(one, values=total.round(9), register_ends=ends if is_in_step else ends * np.nan)
