"""What each column of a table is for, and which series each row belongs to."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from koopcast.data.names import folded
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.columns import channels
from koopcast.reading.columns.find_load import find_targets
from koopcast.reading.columns.find_series import find_series, with_stamps_of_their_own
from koopcast.reading.columns.known_series import known_id_columns
from koopcast.reading.columns.row_groups import successive_meters, without_other_quantities
from koopcast.reading.columns.stated_units import unit_columns, usual_text
from koopcast.reading.headers import names_series
from koopcast.reading.table import WHOLE_ROWS, Findings, ReadSettings, Table
from koopcast.reading.time import snap
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.parse_column import distinct

# A key of `Findings.habits`: `data.target` selects channels and is not a header, so it also suits a later table that
# has no such column.
LABEL_AS_TARGET = "target_is_a_label"


@dataclass
class Roles:
    timed: TimedTable  # without the rows of channels that are not load
    covariates: list[str]
    id_columns: list[str]  # the meter's, the channel's, or both
    ids: np.ndarray  # [row]
    labels: list[tuple[str, str]]  # each id's meter and channel; "" where the table does not name it
    targets: list[str] = field(default_factory=list)
    unit_columns: dict[str, str] = field(default_factory=dict)  # by target: the column that holds its units
    is_open: bool = False  # whether the channels' values must still decide which are series; see `Channel.is_open`

    @property
    def series(self) -> str | None:
        """The header of the first id column."""
        return next(iter(self.id_columns), None)

    @property
    def names(self) -> list[list[str]]:
        """[id, column]: the name of each series."""
        if not self.id_columns:
            return [self.targets] if self.targets else []
        joined = ["/".join(filter(None, pair)) for pair in self.labels]
        return [
            [f"{id_name}/{name}" for name in self.targets] if len(self.targets) > 1 else [id_name] for id_name in joined
        ]


def roles_of(timed: TimedTable, settings: ReadSettings, findings: Findings, has_load: bool) -> Roles:
    table = timed.table
    covariates = [table.column(name, "data.covariates") for name in settings.covariates]
    present = set(map(folded, table.cells)) if settings.targets else set()
    named_columns = [
        table.column(name, "data.target") for name in settings.targets if has_load and folded(name) in present
    ]
    # A target that is not a header may be a channel's label, or a word for export.
    target_labels = [name for name in settings.targets if has_load and folded(name) not in present]
    if both := set(covariates) & set(named_columns):
        raise KoopcastError(f"{both.pop()!r} is the load, so it cannot be a covariate that is known ahead.")
    taken = {*timed.columns, *covariates, *named_columns}
    free = [
        name
        for name in table.cells
        if name not in taken and not (name.startswith("Unnamed") and not cells.sample(table.cells[name]))
    ]
    if has_load and not target_labels and settings.inferences.screen_columns:
        timed = without_other_quantities(timed, free, settings, findings)
        table = timed.table
    is_given = settings.series is not None and (has_load or settings.series in table.cells)
    given = table.column(settings.series, "data.series") if is_given else None
    if given and not has_load:
        id_columns = [given]
    else:
        wall = snap.to_the_minute(timed.stamps.wall)
        id_columns = known_id_columns(table, free, wall, settings) if has_load and not given else []
        id_columns = id_columns or find_series(table, free, wall, given)
    if has_load and not id_columns and settings.inferences.find_unaligned_series:
        id_columns = with_stamps_of_their_own(table, free, timed.stamps.wall)
        if id_columns:
            findings.note_inference()
    free = [name for name in free if name not in id_columns]
    roles = Roles(timed, covariates, id_columns, *_ids(table, id_columns))
    if not has_load:
        return roles

    unit_of = unit_columns(table, [*free, *named_columns, *id_columns]) if settings.inferences.find_units else {}
    if target_labels and (exports := [header for name in target_labels for header in channels.named_by(name, free)]):
        named_columns, target_labels, findings.habits[LABEL_AS_TARGET] = named_columns + exports, [], "yes"
        roles.is_open = True
    has_channels = len(id_columns) > 1 or (len(id_columns) == 1 and not (given or names_series(id_columns[0])))
    if target_labels and not has_channels:
        table.column(target_labels[0], "data.target")
    roles.is_open |= settings.inferences.tell_channels_apart and not named_columns
    earlier_notes = list(findings.notes)
    roles.targets = named_columns or find_targets(
        table, free, roles.ids if id_columns else None, unit_of, settings, findings
    )
    may_hold_meters = not (id_columns or settings.usual_series) and settings.inferences.split_successive_meters
    if may_hold_meters and (meters := successive_meters(timed, free, roles.targets, settings, findings)):
        findings.notes[:] = earlier_notes  # the later ones take the ids for a column that is not used
        findings.note_inference(f"The ids in {meters!r} follow one another with unlike loads, so each is a series.")
        return roles_of(timed, replace(settings, series=meters), findings, has_load)
    findings.has_unused_columns |= not set(free) <= set(roles.targets)
    roles.unit_columns = {name: unit_of[name] for name in roles.targets if name in unit_of}
    if has_channels and len(roles.targets) == 1 and (target_labels or settings.inferences.tell_channels_apart):
        roles = _keep_load_channels(roles, target_labels, settings, findings)
    elif target_labels:
        table.column(target_labels[0], "data.target")
    else:
        count = len(roles.targets) + findings.has_empty_load
        is_few = 1 < count <= channels.MOST_CHANNELS or roles.targets[0] in settings.usual_channels
        roles.is_open &= is_few and len(id_columns) < 2
    _describe(roles, findings)
    return roles


def _ids(table: Table, id_columns: list[str]) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Each row's id number, and each id's meter and channel. A single id column is taken for the meter's."""
    encoded = [distinct(cells.as_text(table.cells[name])) for name in id_columns]
    for name, (labels, ids) in zip(id_columns, encoded, strict=True):
        if "" in labels:
            is_empty = ids == labels.index("")
            message = f"{name!r} is empty in {table.where(int(is_empty.argmax()))}. Fill it in."
            raise table.bad_cells(message, [WHOLE_ROWS], is_empty[None])
    if len(encoded) < 2:
        labels, ids = encoded[0] if encoded else ([""], np.zeros(len(table.cells), dtype=np.int64))
        return ids.astype(np.int64), [(label, "") for label in labels]
    (meters, of_meter), (labels, of_label) = encoded
    ids, pairs = pd.factorize(of_meter.astype(np.int64) * len(labels) + of_label)
    return ids, [
        (meters[pair // len(labels)].removeprefix("=").strip('"'), labels[pair % len(labels)]) for pair in pairs
    ]


def _keep_load_channels(roles: Roles, target_labels: list[str], settings: ReadSettings, findings: Findings) -> Roles:
    """Keeps the rows of the channels that are load, or that the user's `target_labels` select.

    The last id column is taken for the channel's.
    """
    pairs = roles.labels if len(roles.id_columns) > 1 else [("", meter) for meter, _ in roles.labels]
    table, labels = roles.timed.table, list(dict.fromkeys(label for _, label in pairs))
    if len(labels) > channels.MOST_CHANNELS and not target_labels:
        return replace(roles, is_open=False)
    row_labels = np.array([labels.index(label) for _, label in pairs])[roles.ids]
    if target_labels:
        kept = [
            label
            for name in target_labels
            for label in channels.named_by(name, labels) or _refuse_unknown_target(name, table, labels)
        ]
        findings.habits[LABEL_AS_TARGET] = "yes"
    else:
        column = next((table.cells[name] for name in roles.unit_columns.values()), None)
        stated = [] if column is None else [usual_text(column[row_labels == code]) for code in range(len(labels))]
        if not (kept := channels.without_others(labels, settings, findings, stated)):
            raise KoopcastError(
                f"None of {listing(labels)} in {table.name} is electric load. If one is, name it in data.target."
            )
    if len(kept) < len(labels):
        rows = np.isin(row_labels, [labels.index(label) for label in kept])
        ids, used = pd.factorize(roles.ids[rows])
        timed = replace(
            roles.timed, table=replace(table, cells=table.cells[rows]), stamps=roles.timed.stamps.rows(rows)
        )
        roles, pairs = replace(roles, timed=timed, ids=ids), [pairs[position] for position in used]
    return replace(roles, labels=pairs, is_open=len(target_labels) < 2)


def _refuse_unknown_target(target: str, table: Table, labels: list[str]) -> list[str]:
    """Raises the error for an unknown `data.target`, with the table's channel labels added."""
    try:
        return [table.column(target, "data.target")]
    except KoopcastError as error:
        raise KoopcastError(f"{error} Its rows are of {listing(labels)}.") from None


def _describe(roles: Roles, findings: Findings) -> None:
    """Records the chosen columns, for `koopcast inspect`."""
    per_id = f", for each {' and '.join(map(repr, roles.id_columns))}" if roles.id_columns else ""
    findings.facts["Load"] = listing(roles.targets) + per_id
    if len(roles.targets) <= channels.MOST_CHANNELS:
        findings.settings["target"] = roles.targets[0] if len(roles.targets) == 1 else roles.targets
    if roles.series:
        findings.settings["series"] = roles.series
