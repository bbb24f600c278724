"""Green Button XML: an Atom feed of usage points, the types of their readings, and blocks of readings."""

import io
from collections import Counter
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from koopcast.data import limits, units
from koopcast.data.places import offset_name
from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, Table

# The standard's codes.
_UNITS = {"72": "Wh", "38": "W"}  # energy is taken before power
_FLOWS = {"": "import", "0": "import", "1": "import", "4": "net", "19": "export", "20": "both ways"}
_ELECTRICITY = ("", "0", "1", "2", "26")
_SUMS_OF_ALL_BEFORE = ("1", "2", "3", "9")
_NOT_MEASURED, _SUBSTITUTED = {"10", "12"}, {"7", "8", "9"}  # questionable or projected; edited or estimated
_AMERICAN_SUMMER = "360E2000"  # from the second Sunday of March
_AMERICAN_ZONES = {-4: "Halifax", -5: "New_York", -6: "Chicago", -7: "Denver", -8: "Los_Angeles", -9: "Anchorage"}


class _Entry(NamedTuple):
    kind: str
    title: str
    address: str
    links: set[str]  # to related entries, and up to its own collection
    fields: dict[str, str]
    readings: list[tuple[int, int, float, str]]  # start, length, value and quality


def green_button_tables(name: str, text: str, findings: Findings) -> list[Table]:
    """With a column for each way that electricity flows. There is no table in a feed of account details."""
    try:
        entries = _entries(name, text)
    except DefusedXmlException:
        raise KoopcastError(f"{name} declares XML entities, which Green Button never does. It is not read.") from None
    except (ParseError, ValueError, OverflowError) as error:
        if isinstance(error, KoopcastError):
            raise
        raise KoopcastError(f"Cannot read {name} as Green Button XML: {error}. Download it again.") from None
    blocks = _Feed(name, entries).blocks()
    if not blocks:
        findings.note(f"{name} is Green Button XML with no interval readings of electricity.")
        return []
    readings = pd.concat(blocks, ignore_index=True)
    unit = next(unit for unit in _UNITS.values() if (readings["unit"] == unit).any())
    readings = readings[readings["unit"] == unit].drop_duplicates(["series", "type", "start", "length"], keep="last")
    readings = pd.concat(_finest(rows) for _, rows in readings.groupby(["series", "flow"]))
    if count := (is_gap := readings["quality"].isin(_NOT_MEASURED)).sum():
        findings.note(f"{count:,} reading(s) are flagged as questionable or projected, and count as gaps.")
    if count := readings["quality"].isin(_SUBSTITUTED).sum():
        findings.note(f"{count:,} reading(s) are the utility's estimates, and are kept.")
    # Each tariff may have a type of its own.
    readings = readings.assign(value=readings["value"].mask(is_gap))
    frame = readings.groupby(["series", "start", "flow"])["value"].sum(min_count=1).unstack().reset_index()
    frame.insert(1, "timestamp", pd.to_datetime(frame.pop("start"), unit="s", utc=True))
    findings.facts["Format"] = "Green Button XML"
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    flows = dict.fromkeys(frame.columns[2:], unit)
    return [
        Table(name, frame, load_column="import" if "import" in flows else "net", units=flows, timezone=_zone(entries))
    ]


def _entries(name: str, text: str) -> list[_Entry]:
    entries, readings, count = [], list[tuple[int, int, float, str]](), 0
    for _, element in iterparse(io.StringIO(text.lstrip())):
        if (tag := _tag(element)) == "IntervalReading":
            fields = _fields(element)
            start, length = int(fields.get("start", "")), int(fields.get("duration", 0))
            if not 0 <= start < 2**33:
                raise ValueError(f"a reading starts at {start}, which is no time in seconds")
            readings.append((start, length, float(fields.get("value", "nan")), fields.get("quality", "")))
            limits.check_size(name, count := count + 1, limits.MOST_STEPS, "readings")
            element.clear()
        elif tag == "entry":
            links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in element.iterfind("{*}link")]
            address = next((href for relation, href in links if relation == "self"), "")
            others = {href for relation, href in links if relation != "self"}
            title = (element.findtext("{*}title") or "").strip()
            for content in element.iterfind("{*}content/*"):
                own, readings = (readings, []) if _tag(content) == "IntervalBlock" else ([], readings)
                entries.append(_Entry(_tag(content), title, address, others, _fields(content), own))
            element.clear()
    return entries


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> dict[str, str]:
    return {_tag(one): text for one in element.iter() if (text := (one.text or "").strip())}


class _Feed:
    """Entries belong together by their links. Where those are missing, by their order."""

    def __init__(self, name: str, entries: list[_Entry]) -> None:
        self.name, self.entries = name, entries
        self.of_kind = {
            kind: [at for at, entry in enumerate(entries) if entry.kind == kind]
            for kind in ("UsagePoint", "MeterReading", "ReadingType")
        }
        self.titles = Counter(entries[at].title for at in self.of_kind["UsagePoint"])

    def blocks(self) -> list[pd.DataFrame]:
        found = (self._block(at) for at, entry in enumerate(self.entries) if entry.readings)
        return [block for block in found if block is not None]

    def _block(self, at: int) -> pd.DataFrame | None:
        meter = self._related("MeterReading", at)
        owner = at if meter is None else meter
        kind = self._related("ReadingType", owner)
        fields = self._own_type(at) if kind is None else self.entries[kind].fields
        point = self._related("UsagePoint", owner)
        is_electric = point is None or self.entries[point].fields.get("kind", "0") == "0"
        unit, flow = _UNITS.get(fields.get("uom", "")), _FLOWS.get(fields.get("flowDirection", ""))
        if not (is_electric and unit and flow and fields.get("commodity", "") in _ELECTRICITY):
            return None
        block = pd.DataFrame(self.entries[at].readings, columns=["start", "length", "value", "quality"])
        try:
            factor = 10.0 ** int(fields.get("powerOfTenMultiplier", 0))
        except (ValueError, OverflowError):
            raise KoopcastError(f"{self.name} has a powerOfTenMultiplier that is none. Download it again.") from None
        return block.assign(
            value=(block["value"] * factor).round(9),
            quality=block["quality"].replace("", fields.get("defaultQuality", "")),
            series=self._series(point),
            flow=flow,
            unit=unit,
            type=repr(sorted((fields | {"defaultQuality": ""}).items())),
            is_sum=fields.get("accumulationBehaviour") in _SUMS_OF_ALL_BEFORE,
        )

    def _own_type(self, at: int) -> dict[str, str]:
        """Some utilities describe the readings in their block, in words."""
        fields = self.entries[at].fields
        if (unit := units.unit_in(fields.get("unitOfMeasure", ""))) is None:
            raise KoopcastError(f"{self.name} has no ReadingType, so its readings have no unit. Download it again.")
        return {
            "uom": "72" if units.measure_of(unit) == units.ENERGY else "38",
            "powerOfTenMultiplier": str(round(np.log10(units.size(unit)))),
            "commodity": "" if fields.get("serviceType", "electric").lower() == "electric" else "other",
        }

    def _related(self, kind: str, at: int) -> int | None:
        entry, candidates = self.entries[at], self.of_kind[kind]
        for other in candidates:
            address = self.entries[other].address
            is_under = address and any(f"{one}/".startswith(f"{address}/") for one in (entry.address, *entry.links))
            if is_under or (
                (entry.links | {entry.address}) & self.entries[other].links - {""} and kind != "ReadingType"
            ):
                return other
        # A meter's type follows it, and all else comes before what belongs to it.
        after = [other for other in candidates if other == at + 1 and entry.kind == "MeterReading"]
        return next(iter(after + [other for other in reversed(candidates) if other < at] + candidates), None)

    def _series(self, point: int | None) -> str:
        if point is None:
            return "load"
        title, number = self.entries[point].title, self.entries[point].address.rpartition("/")[2]
        if title and self.titles[title] == 1:
            return title
        return f"{title} {number or self.of_kind['UsagePoint'].index(point) + 1}".strip()


def _finest(readings: pd.DataFrame) -> pd.DataFrame:
    """The same energy may come again by the day or the bill, or as a running total."""
    readings = readings if readings["is_sum"].all() else readings[~readings["is_sum"]]
    kept, covered = list[pd.DataFrame](), np.zeros(len(readings), dtype=bool)
    starts, stops = readings["start"].to_numpy(), (readings["start"] + readings["length"]).to_numpy()
    for length in np.unique(readings["length"]):
        own = (readings["length"] == length).to_numpy() & ~covered
        if own.any() and (length <= 3600 or not kept):
            kept.append(readings[own])
            finer = np.sort(starts[own])
            covered |= np.searchsorted(finer, starts) < np.searchsorted(finer, stops)
    return pd.concat(kept)


def _zone(entries: list[_Entry]) -> str | None:
    """The stamps are in UTC. The feed gives the local clock as an offset and rules."""
    fields = next((entry.fields for entry in entries if entry.kind == "LocalTimeParameters"), {})
    if not fields.get("tzOffset", "").lstrip("+-").isdecimal() or abs(offset := int(fields["tzOffset"])) > 14 * 3600:
        return None
    if fields.get("dstOffset", "0") == "0":
        return offset_name(offset // 60)
    city = _AMERICAN_ZONES.get(offset // 3600) if not offset % 3600 else None
    return city and f"America/{city}" if fields.get("dstStartRule", "").upper() == _AMERICAN_SUMMER else None
