"""Times of day as text, with whatever follows them: a zone, an interval's end, or the mark of a repeated hour."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from koopcast.data.places import offset_name, zone

_ZONES = {
    0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET SAST", 3: "EEST MSK", 8: "AWST SGT HKT", 9: "JST KST",
    9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT", -3: "ADT BRT", -4: "EDT AST",
    -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST AKDT", -9: "AKST", -10: "HST",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _ZONES.items() for name in names.split()}
_PREVAILING = {"ET", "CT", "MT", "PT", "EPT", "CPT", "MPT", "PPT", "LT", "UHR", "H", "HRS"}  # say only "local"
_REPEAT_MARKS = {"DST", "*", "X", "B", "R", "(R)"}
_TIME = re.compile(
    r"(?:HE\s*)?(?P<hour>\d{1,2})(?P<twin>[AB](?![a-z.]))?(?:[:h.]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<rest>.*)",
    re.IGNORECASE,
)
WITH_SUMMER_TIME = {"CET": "CET", "MEZ": "CET", "EET": "EET", "WET": "WET"}  # publishers use these all year
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([+-])(\d{1,2})(?::?(\d\d))?(?:\[.*\])?")
_INTERVAL_END = re.compile(
    r"(?:[-\u2013/~\uff5e\u301c]|to\b|bis\b)\s*\S*\d.*?(?P<zone>\([A-Z]+\)|[A-Z]{3,4})?", re.IGNORECASE
)


class Times(NamedTuple):
    seconds: np.ndarray  # since midnight; NaN for what is no time
    offsets: np.ndarray  # seconds from UTC; NaN where not stated
    repeat_flag: np.ndarray  # the file flags it as the hour that the clock repeats
    intervals: bool  # each text names its interval's end too
    american: bool


def parse_times(texts: list[str], timezone: str | None) -> Times:
    seconds, offsets = np.full((2, len(texts)), np.nan)
    repeat_flag, rests = np.zeros(len(texts), dtype=bool), {}
    for at, text in enumerate(texts):
        if not text:
            seconds[at] = 0  # spreadsheets leave out midnight
        elif (found := _TIME.fullmatch(text)) and int(found["hour"]) <= (12 if found["half"] else 25):
            hour = (
                int(found["hour"]) % 12 + 12 * (found["half"].lower() == "p") if found["half"] else int(found["hour"])
            )
            seconds[at] = (
                3600 * hour + 60 * int(found["minute"] or 0) + float((found["second"] or "0").replace(",", "."))
            )
            repeat_flag[at], rests[at] = (found["twin"] or "").upper() == "B", found["rest"].strip()
    # "00:00-01:00" looks like an offset, but a file has only one or two of those.
    dashes = {rest for rest in rests.values() if rest.startswith("-")}
    intervals, names = False, set()
    for at, rest in rests.items():
        if (len(dashes) > 6 or not _OFFSET.fullmatch(rest)) and (end := _INTERVAL_END.fullmatch(rest)):
            own_offset = re.match(r"([+-]\d\d:\d\d)\s*(?:/| - )", rest)
            intervals, rest = True, own_offset[1] if own_offset else end["zone"] or ""
        elif both := re.match(r"(\(?[A-Z]+\)?|\+\d\d:\d\d)\s*(?:/| - )\s*\d", rest):
            intervals, rest = True, both[1]
        if rest.upper() in _REPEAT_MARKS:
            repeat_flag[at] = True
        elif rest and rest.upper() not in {*_PREVAILING, "A"}:
            offsets[at] = zone_offset(rest, timezone)
            if np.isnan(offsets[at]):  # an unknown suffix spoils the time
                seconds[at] = np.nan
            names.add(rest)
    return Times(seconds, offsets, repeat_flag, intervals, any(re.fullmatch("[ECMP]DT|[EP]ST", name) for name in names))


def zone_offset(name: str, timezone: str | None) -> float:
    """Seconds from UTC, or NaN. The load's own zone has the first say, since CST and IST each mean several."""
    name = name.strip("() ").upper()
    if found := _OFFSET.fullmatch(name):
        return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    for month in (1, 7) if timezone else ():
        moment = datetime(2020, month, 1, tzinfo=zone(timezone or "UTC"))
        if moment.tzname() == name:
            return (moment.utcoffset() or timedelta(0)).total_seconds()
    return 3600 * _HOURS.get(name, np.nan)


def clock_name(offset: float) -> str:
    """For an offset in seconds."""
    return "UTC" + (offset_name(int(offset) // 60) if offset else "")
