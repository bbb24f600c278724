"""Times of day as text, with whatever follows them: a zone, an interval's end, or the mark of a repeated hour."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from koopcast.data.places import offset_name, zone

# Abbreviations of time zones, by hours from UTC.
_ZONES = {
    0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET SAST", 3: "EEST MSK", 8: "AWST SGT HKT", 9: "JST KST",
    9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT", -3: "ADT BRT", -4: "EDT AST",
    -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST AKDT", -9: "AKST", -10: "HST",
}  # fmt: skip
_HOURS_FROM_UTC = {name: hours for hours, names in _ZONES.items() for name in names.split()}
_LOCAL_TIME_MARKS = {
    "ET",
    "CT",
    "MT",
    "PT",
    "EPT",
    "CPT",
    "MPT",
    "PPT",
    "LT",
    "UHR",
    "H",
    "HRS",
}  # these mean local time
_REPEAT_MARKS = {"DST", "*", "X", "B", "R", "(R)"}  # suffixes that flag the hour that the clock repeats
_MOST_OFFSETS = 6  # a file with more distinct endings like "-01:00" is giving the ends of intervals
# "HE" is "hour ending". `twin` is the A or B that tells the two repeated hours apart, and `half` is a.m. or p.m.
_TIME = re.compile(
    r"(?:HE\s*)?(?P<hour>\d{1,2})(?P<twin>[AB](?![a-z.]))?(?:[:h.]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<rest>.*)",
    re.IGNORECASE,
)
# Publishers write these names of winter time all year, so each stands for the zone that has summer time too.
WITH_SUMMER_TIME = {"CET": "CET", "MEZ": "CET", "EET": "EET", "WET": "WET"}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([+-])(\d{1,2})(?::?(\d\d))?(?:\[.*\])?")
_INTERVAL_END = re.compile(
    r"(?:[-\u2013/~\uff5e\u301c]|to\b|bis\b)\s*\S*\d.*?(?P<zone>\([A-Z]+\)|[A-Z]{3,4})?", re.IGNORECASE
)


class Times(NamedTuple):
    seconds: np.ndarray  # since midnight; NaN for a text that is not a time
    offsets: np.ndarray  # seconds from UTC; NaN where not stated
    repeat_flag: np.ndarray  # whether the text is flagged as the hour that the clock repeats
    intervals: bool  # whether the texts name the ends of their intervals too
    american: bool  # whether any text names a zone of the United States


def parse_times(texts: list[str], timezone: str | None) -> Times:
    seconds, offsets = np.full((2, len(texts)), np.nan)
    repeat_flag, suffixes = np.zeros(len(texts), dtype=bool), {}
    for position, text in enumerate(texts):
        if not text:
            seconds[position] = 0  # spreadsheets leave out midnight
        elif (found := _TIME.fullmatch(text)) and int(found["hour"]) <= (12 if found["half"] else 25):
            seconds[position] = _seconds_since_midnight(found)
            repeat_flag[position] = (found["twin"] or "").upper() == "B"
            suffixes[position] = found["rest"].strip()
    # The end of "00:00-01:00" looks like an offset from UTC, but a file has only one or two distinct offsets.
    dashed_suffixes = {suffix for suffix in suffixes.values() if suffix.startswith("-")}
    intervals, zone_names = False, set()
    for position, suffix in suffixes.items():
        is_offset = len(dashed_suffixes) <= _MOST_OFFSETS and _OFFSET.fullmatch(suffix)
        if not is_offset and (end := _INTERVAL_END.fullmatch(suffix)):
            start_offset = re.match(r"([+-]\d\d:\d\d)\s*(?:/| - )", suffix)
            intervals, suffix = True, start_offset[1] if start_offset else end["zone"] or ""
        elif zone_then_end := re.match(r"(\(?[A-Z]+\)?|\+\d\d:\d\d)\s*(?:/| - )\s*\d", suffix):
            intervals, suffix = True, zone_then_end[1]
        if suffix.upper() in _REPEAT_MARKS:
            repeat_flag[position] = True
        elif suffix and suffix.upper() not in {*_LOCAL_TIME_MARKS, "A"}:
            offsets[position] = zone_offset(suffix, timezone)
            if np.isnan(offsets[position]):  # an unknown suffix spoils the time
                seconds[position] = np.nan
            zone_names.add(suffix)
    american = any(re.fullmatch("[ECMP]DT|[EP]ST", name) for name in zone_names)
    return Times(seconds, offsets, repeat_flag, intervals, american)


def _seconds_since_midnight(found: re.Match[str]) -> float:
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    return 3600 * hour + 60 * int(found["minute"] or 0) + float((found["second"] or "0").replace(",", "."))


def zone_offset(name: str, timezone: str | None) -> float:
    """Seconds from UTC, or NaN. The load's `timezone` is tried first, because CST and IST each name several zones."""
    name = name.strip("() ").upper()
    if found := _OFFSET.fullmatch(name):
        return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    for month in (1, 7) if timezone else ():
        moment = datetime(2020, month, 1, tzinfo=zone(timezone or "UTC"))
        if moment.tzname() == name:
            return (moment.utcoffset() or timedelta(0)).total_seconds()
    return 3600 * _HOURS_FROM_UTC.get(name, np.nan)


def clock_name(offset: float) -> str:
    """A name like UTC+01:00, for an offset in seconds."""
    return "UTC" + (offset_name(int(offset) // 60) if offset else "")
