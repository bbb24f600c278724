"""The steps of a run that follow its issue, or take its place: publishing, tidying, and saying what it did."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.errors import DEGRADED, listing
from koopcast.evaluation.live import causes_in
from koopcast.job.causes import Cause, explained, surviving, texts_of
from koopcast.job.outputs import health
from koopcast.job.publishing import Outbox, publish
from koopcast.job.settings import JobSettings
from koopcast.job.store.files import write_json
from koopcast.job.store.store import Store


@dataclass(frozen=True)
class Run:
    """What `Job.run` returns.

    Attributes
    ----------
    status : int
        The command's exit status: 0 if all was well, and 3 if something has degraded the forecast.
    issued : Timestamp
        The time of issue, in UTC where the zone is known.
    causes : tuple of str
        What has degraded the forecast.
    folder : Path
        ``out/latest``, which holds the newest forecast's tables, its report and ``run.json``.
    """

    status: int
    issued: pd.Timestamp
    causes: tuple[str, ...]
    folder: Path
    _summary: tuple[str, ...] = field(default=(), repr=False)  # lines for the terminal


@dataclass(frozen=True)
class Housekeeping:
    store: Store
    settings: JobSettings
    issue: pd.Timestamp
    warnings: list[str]

    def record_and_publish(self) -> list[Cause]:
        failures: list[Cause] = []
        with surviving(failures, "The forecast is not yet in the store, and the next run will add it.", widens=False):
            self.store.latest.settle()
            failures += self._publish()
        return failures

    def repeated(self, causes: Sequence[Cause]) -> Run:
        """Leaves the forecast that was already issued for this time as it is, and publishes any that are waiting."""
        issued, record = int(self.issue.timestamp()), self.store.record
        run, unpublished = record.read("runs", [issued], ["causes"]), self._publish()
        recorded = [] if run is None else causes_in(run["causes"].iloc[0])
        if self.settings.publish and not unpublished and issued == record.newest():
            self.amend_account(health(recorded) | {"published": True})
        line = "A forecast was already issued for this time. It has not been changed."
        return self.result([*recorded, *texts_of([*causes, *unpublished])], (line,))

    def result(self, causes: Sequence[str], summary: tuple[str, ...]) -> Run:
        return Run(DEGRADED if causes else 0, self.issue, tuple(dict.fromkeys(causes)), self.store.latest.path, summary)

    def amend_account(self, keys: dict[str, Any]) -> None:
        with suppress(OSError, ValueError):
            file = self.store.latest.path / "run.json"
            write_json(file, json.loads(file.read_bytes()) | keys)

    def drop_old_forecasts(self) -> None:
        if (span := self.settings.keep["forecasts"]) is not None:
            unsent = Outbox.of(self.store, self.settings.publish).waiting if self.settings.publish else ()
            for record in self.store.records(with_the_tops=True):
                record.drop_before(int((self.issue - span).timestamp()), unsent)

    @contextmanager
    def only_warning(self, what_failed: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.warnings.append(f"{what_failed} {explained(error)}")

    def _publish(self) -> list[Cause]:
        failures: list[Cause] = []
        with surviving(failures, "The forecast is not published, and the next run will send it.", widens=False):
            if self.settings.publish and (conflicting := publish(self.store, self.settings.publish)):
                text = (
                    f"The forecast of {listing(sorted(conflicting), 5)} is not published, because the database has "
                    "another forecast for the same series and time of issue. Give each job its own series names."
                )
                failures.append(Cause(text, widens=False))
        return failures


def damage_in(store: Store) -> list[Cause]:
    """Sets aside the files that were found damaged. If there are any, every source must be read in full again."""
    if not (damaged := store.set_damaged_files_aside()):
        return []
    names = ", ".join(str(path.relative_to(store.out)) for path in damaged[:5])
    text = f"Some of the job's files are damaged, and are set aside: {names}. Restore them from a copy."
    return [Cause(text, widens=False)]


def summary_of(account: dict[str, Any]) -> tuple[str, ...]:
    lines = [f"Took in {account['new_readings']:,} new reading(s) and {account['corrections']:,} correction(s)."]
    if fitted := account.get("shards_fitted"):
        outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in fitted.items())
        lines.append(f"{account['refit']['reason']} New fits of shards: {outcomes}.")
    elif refit := account["refit"]:
        outcome = f"The new fit is taken. {refit['why']}" if refit["outcome"] == "taken" else "No new fit is taken."
        lines.append(f"{refit['reason']} {outcome}")
    lines.append(f"Forecast {account['forecast']}, by {account['model']}.")
    if account["alerts"]:
        lines.append(f"There are {account['alerts']:,} alert(s), in alerts.csv.")
    if (lately := account["lately"]) and lately["wape"] is not None:
        lines.append(f"Lately the job has missed by {lately['wape']:.1f}% of load.")
    return tuple(lines)
