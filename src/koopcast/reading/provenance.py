"""What the reader leaves with a load, so that the load can be described, read again, or given more weather."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from koopcast.data.load_data import LoadData
from koopcast.data.provenance import Provenance
from koopcast.reading.table import Findings, Table
from koopcast.weather.source import WeatherSource


@dataclass(frozen=True, eq=False)
class OpenedSource:
    """A source's tables of cells, with all that is needed to read load from them."""

    tables: list[Table]
    given: dict[str, Any]  # the arguments of `read` that the user set
    arguments: dict[str, Any]  # `given`, and the remembered settings that suit these tables
    findings: Findings  # from opening the files; each reading starts from a copy
    origin: Any  # the path or the table from which `tables` were opened
    remembered: dict[str, Any]  # all the remembered settings, whether or not they suit these tables

    def with_argument(self, key: str, value: object) -> Self:
        return replace(self, arguments=self.arguments | {key: value})


@dataclass(frozen=True, eq=False)
class ReaderProvenance(Provenance):
    findings: Findings = field(default_factory=Findings)
    weather_source: WeatherSource | None = None  # None unless the weather was fetched
    may_have_unread_ids: bool = False  # a model's series names may show that an unused column holds ids
    source: OpenedSource | None = None  # it is large, so it is kept only if `has_inferences` or `may_have_unread_ids`

    def for_part(self) -> Self:
        """Drops the source, since reading it again would give the whole load and not the part."""
        return replace(self, source=None, has_inferences=False, may_have_unread_ids=False)


def provenance_of(load: LoadData) -> ReaderProvenance:
    """The reader's details are empty for a load that it did not make, such as the load in a saved model."""
    provenance = load.provenance
    return provenance if isinstance(provenance, ReaderProvenance) else ReaderProvenance(**vars(provenance))


def with_provenance(load: LoadData, **changes: Any) -> LoadData:
    return replace(load, provenance=replace(provenance_of(load), **changes))


def with_findings(load: LoadData, findings: Findings) -> LoadData:
    """`load` with these findings, and with their notes as they are now."""
    return with_provenance(load, findings=findings, notes=tuple(findings.notes))
