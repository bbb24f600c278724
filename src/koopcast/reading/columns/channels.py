"""A meter's download has channels: columns, or labels in a column, of which only some are its load."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from koopcast.data import units
from koopcast.data.names import folded
from koopcast.errors import listing
from koopcast.reading import headers
from koopcast.reading.table import Findings, ReadSettings

MOST_CHANNELS = 12  # more than so many are a panel of loads, whatever they are called
LEFT_OUT = ""  # in `Findings.channels`, for one that is part of no load
_NOT_ELECTRIC = "not electric energy or power"


class Channel(NamedTuple):
    """What one row of the grid holds."""

    meter: str  # "" where the table has no ids of meters
    label: str  # its header, or its label in a long table
    header: str  # of the column that holds its numbers
    unit: str | None
    is_open: bool  # whether its values may show it to be no load, or part of one


def without_others(
    labels: Sequence[str], settings: ReadSettings, findings: Findings, stated: Sequence[str] = ()
) -> list[str]:
    """Those whose words do not say that they are something else. `stated` is the unit of each, as written."""
    company, reasons = _Company.of(labels, stated), dict[str, list[str]]()
    for label, unit in zip(labels, stated or [""] * len(labels), strict=True):
        if reason := label not in settings.usual_series and _what_else(label, unit, company):
            reasons.setdefault(reason, []).append(label)
    others = {label for own in reasons.values() for label in own}
    if len(others) == len(labels) and all(map(headers.says_export, labels)):
        findings.note(f"{listing(labels)} is not load, by its name. It is read since there is nothing else.")
        return list(labels)
    for reason, own in reasons.items():
        note_left_out(own, reason, findings)
    return [label for label in labels if label not in others]


def note_left_out(labels: Sequence[str], reason: str, findings: Findings) -> None:
    findings.interpret(f"Left out as {reason}: {listing(labels, 6)}. To read one, name it in data.target.")


def named_by(target: str, labels: Sequence[str]) -> list[str]:
    """The label that `target` is. A word for export stands for all the channels of export."""
    if same := [label for label in labels if folded(label) == folded(target)]:
        return same
    if not (headers.says_export(target) and len(headers.words(target).split()) == 1):
        return []
    active = [one for one in labels if not headers.says_electrical_detail(one)]
    return list(filter(headers.says_export, active)) or list(filter(headers.says_generation, active))


def family(name: str) -> str:
    """The same for names that differ only in their numbers, as a fleet's meters do."""
    return re.sub(r"\d+", "0", name)


class _Company(NamedTuple):
    """What the labels say together. A word means one thing in a meter's download, and another in a panel of places."""

    has_import: bool
    has_export: bool
    says_quantities: bool  # some label says load, power or energy, or gives a unit
    plain_unit: str | None  # of a label that says no more than that it is the load, as "Import (kWh)" does
    states_a_unit: bool  # of load, apart from its label
    is_panel: bool  # several labels name places

    @classmethod
    def of(cls, labels: Sequence[str], stated: Sequence[str]) -> "_Company":
        if len(labels) > MOST_CHANNELS:
            return cls(False, False, any(map(units.unit_in, labels[:50])), None, False, True)
        loads = [one for one in labels if not (headers.says_export(one) or headers.says_other_commodity(one))]
        plain = [one for one in loads if headers.says_no_more(one) and not headers.says_summary(one)]
        return cls(
            any(map(headers.says_import, loads)),
            any(map(headers.says_export, labels)),
            any(units.unit_in(one) or headers.says_load(one) or headers.says_power_or_energy(one) for one in loads),
            next(filter(None, map(units.unit_in, plain)), None),
            any(map(units.unit_in, stated)),
            not plain and len(loads) > 1,
        )


def _what_else(label: str, unit: str, company: _Company) -> str | None:
    is_plain, own_unit = headers.says_no_more(label), units.unit_in(unit) or units.unit_in(label)
    is_a_name = headers.may_name_a_load(label) and (company.is_panel or not is_plain)
    if (
        units.is_of_something_else(unit)
        or (unit and company.states_a_unit and not own_unit)
        or units.is_of_something_else(label, may_be_a_name=not company.says_quantities)
        or headers.says_electrical_detail(label)
    ):
        return _NOT_ELECTRIC
    is_commodity = headers.says_other_commodity(label) and not (headers.says_import(label) or is_a_name)
    if is_commodity and (is_plain or (company.has_import and not company.is_panel)):
        return _NOT_ELECTRIC
    if headers.says_export(label) and (is_plain or company.has_import):
        return None if is_a_name and (company.is_panel or len(headers.words(label).split()) > 2) else "export"
    if company.has_import and company.has_export and "net" in headers.words(label).split()[:1]:
        return "import less export"
    if company.says_quantities and headers.says_other_quantity(label) and not (company.is_panel and own_unit):
        return _NOT_ELECTRIC if _ends_with_its_quantity(label) else None
    if company.plain_unit and not (own_unit or headers.says_load(label) or headers.says_import(label)):
        return f"having no unit, beside a load in {company.plain_unit}"
    if units.measure_of(company.plain_unit) == units.ENERGY and headers.says_extreme(label):
        return "an interval's extreme"
    return None


def _ends_with_its_quantity(label: str) -> bool:
    """'Outdoor temperature' does, and 'Wind River' does not."""
    return headers.says_other_quantity(" ".join(headers.words(re.sub(r"[(\[].*", "", label)).split()[-1:]))
