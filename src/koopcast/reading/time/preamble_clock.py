"""What the preamble, which is the lines above a table's header, says of the table's stamps."""

import re
import zoneinfo

import numpy as np

from koopcast.data.names import words
from koopcast.reading.table import Table
from koopcast.reading.time.parse_time_of_day import WITH_SUMMER_TIME, clock_name, zone_offset

_SAYS_CLOCK = re.compile(
    r"\b(time ?zone|tz|times?(tamps?)?|zeit(zone|en|angaben)?|fuseau|horari[ao]|tijd(zone|en)?|hours)\b"
)
_SAYS_ENDS = re.compile(r"\b(hour|interval|period) ending\b|\bends? of (the |each |their )?(hour|interval|period)")
_NAMED_ZONE = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][\w-]+)+")
_WINDOWS_ZONE = re.compile(r"\((UTC|GMT)[+-]\d\d:\d\d\) \w")  # Windows names a zone by its winter offset alone
_ABBREVIATION = re.compile(r"\b(?:UTC|GMT) ?[+-]\d{1,2}(?::?\d\d)?|\b[A-Z]{2,4}\b")
_AMERICAN = re.compile(r"(?<!australian )\b(eastern|central|mountain|pacific)( standard| prevailing| daylight)? time\b")
_AMERICAN_ZONES = {"e": ("New_York", -5), "c": ("Chicago", -6), "m": ("Denver", -7), "p": ("Los_Angeles", -8)}


def stated_clock(table: Table, timezone: str | None) -> str | None:
    """The zone that the preamble states, or None if it states none or several.

    A zone beside a time of day is ignored, since that line only says when the file was made.
    """
    found = set()
    for line in (" ".join(row) for row in table.preamble):
        if named := [name for name in _NAMED_ZONE.findall(line) if name in zoneinfo.available_timezones()]:
            found.add(named[0])
        elif timezone and _WINDOWS_ZONE.search(line):
            continue
        elif _SAYS_CLOCK.search(words(line)) and not re.search(r"(?<![-+\d])\d\d?:\d\d", line):
            found.add(clock_in(line, timezone))
    return stated.pop() if len(stated := set(filter(None, found))) == 1 else None


def says_ends(table: Table) -> bool:
    """Whether the preamble says that stamps mark ends. 'Period ending' with a date is only the billing period."""
    lines = (" ".join(row) for row in table.preamble)
    return any(_SAYS_ENDS.search(words(line)) and not re.search(r"\d{4}|\d/\d", line) for line in lines)


def clock_in(line: str, timezone: str | None) -> str | None:
    """The one clock that the text names, in words or as an abbreviation or an offset."""
    if found := _AMERICAN.search(words(line)):
        city, hours = _AMERICAN_ZONES[found[1][0]]
        return clock_name(3600 * hours) if found[2] == " standard" else f"America/{city}"
    names = _ABBREVIATION.findall(line)
    for name in names:
        if name in WITH_SUMMER_TIME:
            return WITH_SUMMER_TIME[name]
        is_a_state = name in ("CT", "MT") and not re.search(r"zone|times? (are|is|in)\b", words(line))
        if re.fullmatch("[ECMP](P?T|DT)", name) and not is_a_state:
            return f"America/{_AMERICAN_ZONES[name[0].lower()][0]}"
    offsets = {offset for name in names if not np.isnan(offset := zone_offset(name, timezone))}
    return clock_name(offsets.pop()) if len(offsets) == 1 else None
