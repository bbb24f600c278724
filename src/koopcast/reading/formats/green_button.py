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

# The codes of the standard, NAESB ESPI.
_UNITS = {"72": "Wh", "38": "W"}  # if a feed has both, energy is used
_FLOWS = {"": "import", "0": "import", "1": "import", "4": "net", "19": "export", "20": "both ways"}
_ELECTRICITY = ("", "0", "1", "2", "26")  # values of `commodity`
_RUNNING_TOTALS = ("1", "2", "3", "9")  # values of `accumulationBehaviour`
_NOT_MEASURED = {"10", "12"}  # the qualities "questionable" and "projected"
_SUBSTITUTED = {"7", "8", "9"}  # the qualities "edited" and "estimated"
_NO_START = -1  # stands for the start of a reading that has no `timePeriod`
_AMERICAN_SUMMER = "360E2000"  # the `dstStartRule` for the second Sunday of March
_AMERICAN_ZONES = {-4: "Halifax", -5: "New_York", -6: "Chicago", -7: "Denver", -8: "Los_Angeles", -9: "Anchorage"}


class _Entry(NamedTuple):
    kind: str  # such as UsagePoint, MeterReading, ReadingType or IntervalBlock
    title: str
    address: str  # the entry's link to itself
    links: set[str]  # to related entries, and to the collection that holds this entry
    fields: dict[str, str]
    readings: list[tuple[int, int, float, str]]  # start, length, value and quality


def green_button_tables(name: str, text: str, findings: Findings) -> list[Table]:
    """One table, with a column for each direction of flow; or none, if the feed has no readings of electricity."""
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
    readings = readings.assign(value=readings["value"].mask(is_gap))
    # Each tariff may have a separate reading type, so the types of one flow are added up.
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
            start = _seconds(fields["start"]) if "start" in fields else _NO_START
            qualities = {(one.text or "").strip() for one in element.iterfind(".//{*}quality")}
            worst = min((qualities & _NOT_MEASURED) or (qualities & _SUBSTITUTED) or qualities, default="")
            readings.append((start, int(fields.get("duration", 0)), float(fields.get("value", "nan")), worst))
            limits.check_size(name, count := count + 1, limits.MOST_STEPS, "readings")
            element.clear()
        elif tag == "entry":
            links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in element.iterfind("{*}link")]
            address = next((href for relation, href in links if relation == "self"), "")
            other_links = {href for relation, href in links if relation != "self"}
            title = (element.findtext("{*}title") or "").strip()
            for content in element.iterfind("{*}content/*"):
                block_readings = []
                if _tag(content) == "IntervalBlock":
                    block_readings, readings = readings, []
                entries.append(_Entry(_tag(content), title, address, other_links, _fields(content), block_readings))
            element.clear()
    return entries


def _seconds(text: str) -> int:
    if not 0 <= (start := int(text)) < 2**33:
        raise ValueError(f"a reading starts at {start}, which is no time in seconds")
    return start


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> dict[str, str]:
    """The text of the element and of its descendants, by tag."""
    return {_tag(child): text for child in element.iter() if (text := (child.text or "").strip())}


class _Feed:
    """Finds which entries belong together: by their links, or by their order where links are missing."""

    def __init__(self, name: str, entries: list[_Entry]) -> None:
        self.name, self.entries = name, entries
        self.of_kind = {
            kind: [position for position, entry in enumerate(entries) if entry.kind == kind]
            for kind in ("UsagePoint", "MeterReading", "ReadingType")
        }
        self.titles = Counter(entries[position].title for position in self.of_kind["UsagePoint"])

    def blocks(self) -> list[pd.DataFrame]:
        """The readings of each IntervalBlock of electricity, with their series, flow, unit and type."""
        found = (self._block(position) for position, entry in enumerate(self.entries) if entry.readings)
        return [block for block in found if block is not None]

    def _block(self, position: int) -> pd.DataFrame | None:
        """The readings of the entry at `position`; None unless they are electricity in a known unit and direction."""
        meter = self._related("MeterReading", position)
        owner = position if meter is None else meter
        reading_type = self._related("ReadingType", owner)
        fields = self._type_stated_in_block(position) if reading_type is None else self.entries[reading_type].fields
        point = self._related("UsagePoint", owner)
        is_electric = point is None or self.entries[point].fields.get("kind", "0") == "0"
        unit, flow = _UNITS.get(fields.get("uom", "")), _FLOWS.get(fields.get("flowDirection", ""))
        if not (is_electric and unit and flow and fields.get("commodity", "") in _ELECTRICITY):
            return None
        block = pd.DataFrame(self.entries[position].readings, columns=["start", "length", "value", "quality"])
        if (block["start"] == _NO_START).any():
            block = self._with_implied_times(block, self.entries[position].fields, fields)
        try:
            factor = 10.0 ** int(fields.get("powerOfTenMultiplier", 0))
        except (ValueError, OverflowError):
            raise KoopcastError(f"{self.name} has a powerOfTenMultiplier that is none. Download it again.") from None
        return block.assign(
            value=(block["value"] * factor).round(9),
            quality=block["quality"].replace("", fields.get("defaultQuality", "")),
            series=self._series_name(point),
            flow=flow,
            unit=unit,
            type=repr(sorted((fields | {"defaultQuality": ""}).items())),
            is_running_total=fields.get("accumulationBehaviour") in _RUNNING_TOTALS,
        )

    def _with_implied_times(self, block: pd.DataFrame, own: dict[str, str], of_type: dict[str, str]) -> pd.DataFrame:
        """A reading with no `timePeriod` follows the reading before it, and the first starts where its block does."""
        try:
            usual = int(of_type.get("intervalLength", 0)) or int(own["duration"]) // len(block)
            lengths = block["length"].mask(block["length"] == 0, usual)
            elapsed = lengths.cumsum() - lengths
            origins = (block["start"] - elapsed).where(block["start"] != _NO_START).ffill()
            origins = origins.fillna(_seconds(own["start"])) if origins.hasnans else origins
        except (KeyError, ValueError):
            raise KoopcastError(
                f"{self.name} has readings with no timePeriod, in a block with no interval. Download it again."
            ) from None
        return block.assign(start=(origins + elapsed).astype(np.int64), length=lengths)

    def _type_stated_in_block(self, position: int) -> dict[str, str]:
        """The fields of a ReadingType, for utilities that give none and describe the readings in the block instead."""
        fields = self.entries[position].fields
        if (unit := units.unit_in(fields.get("unitOfMeasure", ""))) is None:
            raise KoopcastError(f"{self.name} has no ReadingType, so its readings have no unit. Download it again.")
        return {
            "uom": "72" if units.measure_of(unit) == units.ENERGY else "38",
            "powerOfTenMultiplier": str(round(np.log10(units.size(unit)))),
            "commodity": "" if fields.get("serviceType", "electric").lower() == "electric" else "other",
        }

    def _related(self, kind: str, position: int) -> int | None:
        """The position of the entry of this `kind` that the entry at `position` belongs to."""
        entry, candidates = self.entries[position], self.of_kind[kind]
        entry_links = entry.links | {entry.address}
        for other in candidates:
            address = self.entries[other].address
            is_under = address and any(f"{link}/".startswith(f"{address}/") for link in entry_links)
            shared_links = (entry_links & self.entries[other].links) - {""}
            if is_under or (shared_links and kind != "ReadingType"):
                return other
        # No link matches, so go by order. A ReadingType follows its MeterReading. Other parents precede their children.
        after = [other for other in candidates if other == position + 1 and entry.kind == "MeterReading"]
        before = [other for other in reversed(candidates) if other < position]
        return next(iter(after + before + candidates), None)

    def _series_name(self, point: int | None) -> str:
        """The usage point's title, with a number added if the title is empty or not unique."""
        if point is None:
            return "load"
        title, number = self.entries[point].title, self.entries[point].address.rpartition("/")[2]
        if title and self.titles[title] == 1:
            return title
        return f"{title} {number or self.of_kind['UsagePoint'].index(point) + 1}".strip()


def _finest(readings: pd.DataFrame) -> pd.DataFrame:
    """The shortest readings for each time. A feed may repeat the energy by day, by bill, or as a running total."""
    readings = readings if readings["is_running_total"].all() else readings[~readings["is_running_total"]]
    kept, covered = list[pd.DataFrame](), np.zeros(len(readings), dtype=bool)
    starts, stops = readings["start"].to_numpy(), (readings["start"] + readings["length"]).to_numpy()
    for length in np.unique(readings["length"]):
        is_new = (readings["length"] == length).to_numpy() & ~covered
        if is_new.any() and (length <= 3600 or not kept):
            kept.append(readings[is_new])
            finer = np.sort(starts[is_new])
            covered |= np.searchsorted(finer, starts) < np.searchsorted(finer, stops)
    return pd.concat(kept)


def _zone(entries: list[_Entry]) -> str | None:
    """The load's time zone, if the feed's offset and summer time rule identify it. The stamps themselves are in UTC."""
    fields = next((entry.fields for entry in entries if entry.kind == "LocalTimeParameters"), {})
    if not fields.get("tzOffset", "").lstrip("+-").isdecimal():
        return None
    offset = int(fields["tzOffset"])
    if abs(offset) > 14 * 3600:  # no zone is further from UTC
        return None
    if fields.get("dstOffset", "0") == "0":
        return offset_name(offset // 60)
    if offset % 3600 or fields.get("dstStartRule", "").upper() != _AMERICAN_SUMMER:
        return None
    city = _AMERICAN_ZONES.get(offset // 3600)
    return f"America/{city}" if city else None
