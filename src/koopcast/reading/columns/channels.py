"""Judges a meter's channels by their names. A channel is a column, or a label in a column, and may not be load."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from koopcast.data import units
from koopcast.data.names import folded
from koopcast.errors import listing
from koopcast.reading import headers
from koopcast.reading.table import Findings, ReadSettings

MOST_CHANNELS = 12  # more labels than this are a panel of loads, whatever they are called
LEFT_OUT = ""  # in `Findings.channels`, marks a channel that is part of no load
_NOT_ELECTRIC = "not electric energy or power"


class Channel(NamedTuple):
    """One stream of a meter's readings, such as its import or one tariff. It fills one row of `Grid.values`."""

    meter: str  # "" if the table has no meter ids
    label: str  # its header, or its label in a long table
    header: str  # of the column that holds its numbers
    unit: str | None
    is_open: bool  # whether it is still undecided: its values may show that it is not load, or is one tariff of a load


def without_others(
    labels: Sequence[str], settings: ReadSettings, findings: Findings, stated: Sequence[str] = ()
) -> list[str]:
    """The labels that may be load, judged by their words. `stated` is each label's unit, as it is written."""
    context, reasons = _LabelContext.of(labels, stated), dict[str, list[str]]()
    for label, unit in zip(labels, stated or [""] * len(labels), strict=True):
        if label not in settings.usual_series and (reason := _reason_not_load(label, unit, context)):
            reasons.setdefault(reason, []).append(label)
    others = {label for left_out in reasons.values() for label in left_out}
    if len(others) == len(labels) and all(map(headers.says_export, labels)):
        findings.note(f"{listing(labels)} is not load, by its name. It is read since there is nothing else.")
        return list(labels)
    for reason, left_out in reasons.items():
        note_left_out(left_out, reason, findings)
    return [label for label in labels if label not in others]


def note_left_out(labels: Sequence[str], reason: str, findings: Findings) -> None:
    findings.note_inference(f"Left out as {reason}: {listing(labels, 6)}. To read one, name it in data.target.")


def named_by(target: str, labels: Sequence[str]) -> list[str]:
    """The labels that `target` selects: the label equal to it, or all export channels if it is a word for export."""
    if same := [label for label in labels if folded(label) == folded(target)]:
        return same
    if not (headers.says_export(target) and len(headers.words(target).split()) == 1):
        return []
    active = [label for label in labels if not headers.says_electrical_detail(label)]
    return list(filter(headers.says_export, active)) or list(filter(headers.says_generation, active))


def family(name: str) -> str:
    """A key shared by names that differ only in their numbers, such as Meter 1 and Meter 27."""
    return re.sub(r"\d+", "0", name)


class _LabelContext(NamedTuple):
    """What a table's labels say together. 'Gas' is a commodity in a meter's download, but may be a place in a panel."""

    has_import: bool
    has_export: bool
    says_quantities: bool  # some label says load, power or energy, or gives a unit
    plain_unit: str | None  # the unit in a label that only says load, such as "Import (kWh)"
    states_a_unit: bool  # some channel has a unit of load that is stated outside its label
    is_panel: bool  # several labels name places

    @classmethod
    def of(cls, labels: Sequence[str], stated: Sequence[str]) -> "_LabelContext":
        if len(labels) > MOST_CHANNELS:
            has_units = any(map(units.unit_in, labels[:50]))
            return cls(
                has_import=False,
                has_export=False,
                says_quantities=has_units,
                plain_unit=None,
                states_a_unit=False,
                is_panel=True,
            )
        loads = [label for label in labels if not (headers.says_export(label) or headers.says_other_commodity(label))]
        plain = [label for label in loads if headers.says_no_more(label) and not headers.says_summary(label)]
        return cls(
            has_import=any(map(headers.says_import, loads)),
            has_export=any(map(headers.says_export, labels)),
            says_quantities=any(
                units.unit_in(label) or headers.says_load(label) or headers.says_power_or_energy(label)
                for label in loads
            ),
            plain_unit=next(filter(None, map(units.unit_in, plain)), None),
            states_a_unit=any(map(units.unit_in, stated)),
            is_panel=not plain and len(loads) > 1,
        )


def _reason_not_load(label: str, unit: str, context: _LabelContext) -> str | None:
    """Why the channel is not load, in words for the user; None if it may be load."""
    is_plain, load_unit = headers.says_no_more(label), units.unit_in(unit) or units.unit_in(label)
    is_a_name = headers.may_name_a_load(label) and (context.is_panel or not is_plain)
    if (
        units.is_of_something_else(unit)
        or (unit and context.states_a_unit and not load_unit)
        or units.is_of_something_else(label, may_be_a_name=not context.says_quantities)
        or headers.says_electrical_detail(label)
    ):
        return _NOT_ELECTRIC
    is_commodity = headers.says_other_commodity(label) and not (headers.says_import(label) or is_a_name)
    if is_commodity and (is_plain or (context.has_import and not context.is_panel)):
        return _NOT_ELECTRIC
    if headers.says_export(label) and (is_plain or context.has_import):
        return None if is_a_name and (context.is_panel or len(headers.words(label).split()) > 2) else "export"
    if context.has_import and context.has_export and "net" in headers.words(label).split()[:1]:
        return "import less export"
    if context.says_quantities and headers.says_other_quantity(label) and not (context.is_panel and load_unit):
        return _NOT_ELECTRIC if _ends_with_a_quantity(label) else None
    if context.plain_unit and not (load_unit or headers.says_load(label) or headers.says_import(label)):
        return f"having no unit, beside a load in {context.plain_unit}"
    if units.measure_of(context.plain_unit) == units.ENERGY and headers.says_extreme(label):
        return "an interval's extreme"
    return None


def _ends_with_a_quantity(label: str) -> bool:
    """Whether the last word names a quantity, as in 'Outdoor temperature' but not in 'Wind River'."""
    return headers.says_other_quantity(" ".join(headers.words(re.sub(r"[(\[].*", "", label)).split()[-1:]))
