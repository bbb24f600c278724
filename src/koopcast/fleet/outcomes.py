"""Collects the shards' warnings and failures. One shard's failure does not stop the others."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from koopcast.errors import KoopcastError, is_out_of_memory, redirected_warnings, warn

_FAILURES_TO_GIVE_UP = 3  # if so many shards fail alike before any succeeds, the settings are at fault
_PARTICULARS = re.compile(r"'[^']*'|\d[\d,.:T+-]*|, | and |more")


class NeedsOneProcessError(Exception):
    """The work cannot be done a shard at a time. The text says why; it is empty if the data is simply no fleet."""

    def warn(self) -> None:
        if str(self):
            warn(f"All the series are held in one process, and not a shard at a time, because {self}.")


class ShardFailedError(Exception):
    """A fault in one shard's readings or files."""


@contextmanager
def failing_alone() -> Iterator[None]:
    """An error in this block fails only the shard. Any other error, such as one in the user's tables, ends the run."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ShardFailedError(str(error) if isinstance(error, KoopcastError) else repr(error)) from error


@contextmanager
def reporting() -> Iterator[dict[str, Any]]:
    """The facts that a worker returns. The block's warnings go into them, and so does its failure."""
    facts: dict[str, Any] = {"warnings": [], "notes": [], "failure": None}
    with redirected_warnings(facts["warnings"].append, "always"):
        try:
            yield facts
        except ShardFailedError as error:
            facts["failure"] = str(error)


@dataclass
class Outcomes:
    """The messages of all the shards."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # each says what was lost
    _errors: list[str] = field(default_factory=list)
    _successes: int = 0

    def add(self, facts: dict[str, Any], loss: str) -> bool:
        """Takes one shard's facts, and says whether it succeeded. `loss` says what its failure would mean."""
        self.warnings += facts["warnings"]
        self.notes += facts["notes"]
        if facts["failure"] is None:
            self._successes += 1
            return True
        self._errors.append(facts["failure"])
        self.failures.append(f"{loss} {facts['failure']}")
        if len(self._errors) >= _FAILURES_TO_GIVE_UP and len(set(self._errors)) == 1:
            self.require_a_success()
        return False

    def require_a_success(self) -> None:
        if not self._successes:
            raise KoopcastError(self._errors[0])


def condensed(messages: list[str]) -> list[str]:
    """One message for each kind. Shards say much the same things, of different series."""
    kinds = defaultdict(list)
    for message in dict.fromkeys(messages):
        kinds[_PARTICULARS.sub("", message)].append(message)
    return [
        f"{first} There are {len(others):,} more such message(s), of other series." if others else first
        for first, *others in kinds.values()
    ]
