"""Dates, times and amounts, as the forecast's report writes them."""

import re

import pandas as pd

from koopcast.data import units
from koopcast.report.page import number

_STAMP = re.compile(r"(?<![=\w/'\"])(\d{4}-\d\d-\d\dT\d\d:\d\d)(?::\d\d)?(?:[+-]\d\d:\d\d)?")
_NEAR_DAYS = {-1: "yesterday", 0: "today", 1: "tomorrow"}


def date_text(date: pd.Timestamp | str) -> str:
    date = pd.Timestamp(date)
    return f"{date:%a} {date.day} {date:%b}"


def time_text(time: pd.Timestamp) -> str:
    return f"{date_text(time)} {time:%H:%M}"


def day_name(date: pd.Timestamp | str, today: pd.Timestamp) -> str:
    """As in "tomorrow" or "Sat 3 Mar"."""
    return _NEAR_DAYS.get((pd.Timestamp(date) - today).days) or date_text(date)


def amount(value: float, unit: str | None, like: float | None = None) -> str:
    return f"{number(value, like=like)} {unit or ''}".rstrip()


def energy_unit(unit: str | None) -> str | None:
    return units.for_measure(unit, units.ENERGY) if unit else None


def chance_text(chance: float) -> str:
    """A share of a hundred or so sample paths is never a certainty."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def with_plain_times(text: str) -> str:
    """A message with its ISO times written out. Lines after the first are left alone, since they are to be copied."""
    first, newline, rest = text.partition("\n")

    def plain(found: re.Match[str]) -> str:
        time = pd.to_datetime(found[1], errors="coerce")
        return found[0] if pd.isna(time) else f"{time.day} {time:%b %Y %H:%M}"

    return _STAMP.sub(plain, first) + newline + rest
