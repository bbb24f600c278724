"""How a load was read."""

from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True, eq=False)
class Provenance:
    """What every stage may know of how a load was read. The reader extends this class with its own details."""

    notes: tuple[str, ...] = ()  # what the reader assumed
    read_settings: dict[str, Any] = field(default_factory=dict)  # for a model to remember, and to read later data with
    # Whether the load may depend on the reader's optional inferences, and can still be read again without them.
    has_inferences: bool = False

    def for_part(self) -> Self:
        """The provenance of only some of the load's rows or series."""
        return self
