"""One run of a job, from its sources to an issued forecast."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.errors import DEGRADED, KoopcastError, listing, redirected_warnings, warn
from koopcast.evaluation.live import causes_in
from koopcast.job.causes import Cause, explained, surviving, texts_of
from koopcast.job.intake.intake import Intake
from koopcast.job.intake.sources import BOOKMARKS
from koopcast.job.issue_time import state_of_the_clock, time_of_issue
from koopcast.job.live_log import log_scores
from koopcast.job.modelling import Modelling
from koopcast.job.outputs import Outputs, RunForecast, health
from koopcast.job.publishing import Outbox, publish
from koopcast.job.settings import JobSettings
from koopcast.job.store.files import write_json
from koopcast.job.store.store import Store
from koopcast.runtime.engines import running_on, without_ray
from koopcast.weather import error_fits
from koopcast.weather.forecast_need import forecast_need, update_need
from koopcast.weather.need import WeatherNeed

_REVISED_DAYS = 7  # a provider replaces its first estimates of the weather within about this many days
_WEATHER_ERRORS = "weather_errors.json"  # the fitted covariances of the weather's errors; each serves for a week
_UNFINISHED_REFIT = Cause(
    "The previous model made this forecast, because a refit had not finished. If the run is no longer going, the refit "
    "was interrupted, and the job will try it again after at least a day.",
    widens=False,
)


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


def run_cycle(config: Config, out: Path) -> Run:
    """Raises a `KoopcastError` only if it has issued no forecast."""
    JobSettings.of(config)  # refuses bad settings before any folder is made
    try:
        store = Store(out)
        with store.writing(), _collected_warnings() as caught:
            return _Cycle(config, store, caught).run()
    except OSError as error:
        raise KoopcastError(f"Cannot use {error.filename or out}: {error.strerror or error}.") from error


class _Cycle:
    def __init__(self, config: Config, store: Store, caught: list[str]) -> None:
        self.config, self.store, self.warnings = config, store, caught
        self.intake = Intake(config, store)
        self.settings, self.causes = self.intake.settings, self.intake.causes

    def run(self) -> Run:
        intake, store = self.intake, self.store
        intake.take_readings(partial(time_of_issue, self.config["issued"], store))
        issued = int(intake.issue.timestamp())
        if not store.record.has(issued) or issued == store.record.newest():
            intake.take_weather(self._weather_need)
            intake.take_rival()
            intake.keep()
        if store.record.has(issued):
            return self._repeated(issued)

        outputs = Outputs(store, self.config["format"], self.causes, intake.notes, self.warnings, intake.held.counts())
        with error_fits.reusing(store.read_state(_WEATHER_ERRORS, error_fits.Fits) or {}) as covariances:
            with running_on(without_ray(self.config["engine"])):
                modelling = Modelling(self.config, store, intake)
                made = modelling.forecast()
            self._report_damage()
            outputs.state |= {BOOKMARKS: intake.sources.as_json(), **state_of_the_clock(intake.issue)}
            outputs.facts |= {"refit": None, "published": None}
            reason, standing = modelling.reason_to_fit(made), None
            if reason and modelling.has_issued:
                # This forecast stands if the refit is killed. The next run then records it.
                standing = outputs.write(made, [_UNFINISHED_REFIT])
            made = modelling.after_refit(made, reason) if reason else made
        outputs.state[_WEATHER_ERRORS] = {key: asdict(one) for key, one in covariances.items()}
        outputs.facts |= {"refit": modelling.refit, "published": True if self.settings.publish else None}
        try:
            account = outputs.write(made)
        except (KoopcastError, OSError) as error:
            if standing is None:
                raise
            causes = (*standing["causes"], explained(error))
            return Run(DEGRADED, intake.issue, causes, store.latest.path, _summary(standing))
        return self._after_the_issue(outputs, made, account, modelling)

    def _after_the_issue(
        self, outputs: Outputs, made: RunForecast, account: dict[str, Any], modelling: Modelling
    ) -> Run:
        """Records, publishes, logs and tidies. The forecast is issued, so nothing here may raise an error."""
        store, failures = self.store, list[Cause]()
        with surviving(failures, "The forecast is not yet in the store, and the next run will add it.", widens=False):
            store.latest.settle()
            failures += self._publish()
        with self._only_warning("The scores were not logged."):
            if modelling.scored:
                log_scores(self.config, store, *modelling.scored)
        with self._only_warning("Old files were not deleted."):
            modelling.versions.drop_old(self.settings.models_kept, made.version)
            self._drop_old_forecasts()
        if failures:
            outputs.facts["published"] = False if self.settings.publish else None
            with self._only_warning("The report does not say what failed after it was written."):
                if store.record.has(int(self.intake.issue.timestamp())):
                    outputs.write(made, failures, with_record=False)
        self.warnings[:] = [*account["warnings"], *self.warnings]
        causes = (*account["causes"], *texts_of(failures))
        return Run(DEGRADED if causes else 0, self.intake.issue, causes, store.latest.path, _summary(account))

    def _repeated(self, issued: int) -> Run:
        """Leaves the forecast that was already issued for this time as it is, and publishes any that are waiting."""
        run, unpublished = self.store.record.read("runs", [issued], ["causes"]), self._publish()
        recorded = [] if run is None else causes_in(run["causes"].iloc[0])
        if self.settings.publish and not unpublished and issued == self.store.record.newest():
            with suppress(OSError, ValueError):
                file = self.store.latest.path / "run.json"
                write_json(file, json.loads(file.read_bytes()) | health(recorded) | {"published": True})
        causes = tuple(dict.fromkeys([*recorded, *texts_of([*self.causes, *unpublished])]))
        line = "A forecast was already issued for this time. It has not been changed."
        return Run(DEGRADED if causes else 0, self.intake.issue, causes, self.store.latest.path, (line,))

    def _weather_need(self, load: LoadData) -> WeatherNeed:
        """What to fetch from a weather provider: at first the whole history, and later what the store lacks."""
        config, held = self.config | {"issued": self.intake.issue.isoformat()}, self.intake.load
        if held.weather is None:
            return forecast_need(config, load)
        observed_until = min(record.observed.starts.max(initial=0) for record in held.weather.records.values())
        first = min(held.steps.row(observed_until), held.known_steps - 1) - _REVISED_DAYS * held.day
        return update_need(config, held.rows(max(first, 0), held.steps.size), load)

    def _report_damage(self) -> None:
        if damaged := self.store.set_damaged_files_aside():
            self.intake.sources.forget_positions()
            names = ", ".join(str(path.relative_to(self.store.out)) for path in damaged[:5])
            text = f"Some of the job's files are damaged, and are set aside: {names}. Restore them from a copy."
            self.causes.append(Cause(text, widens=False))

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

    def _drop_old_forecasts(self) -> None:
        if (span := self.settings.keep["forecasts"]) is not None:
            unsent = Outbox.of(self.store, self.settings.publish).waiting if self.settings.publish else ()
            self.store.record.drop_before(int((self.intake.issue - span).timestamp()), unsent)

    @contextmanager
    def _only_warning(self, what_failed: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.warnings.append(f"{what_failed} {explained(error)}")


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Collects koopcast's warnings for the report. They are issued at the end, where no filter can stop the run."""
    texts: list[str] = []
    try:
        with redirected_warnings(texts.append, "always"):
            yield texts
    finally:
        warn(*dict.fromkeys(texts))


def _summary(account: dict[str, Any]) -> tuple[str, ...]:
    lines = [f"Took in {account['new_readings']:,} new reading(s) and {account['corrections']:,} correction(s)."]
    if refit := account["refit"]:
        outcome = f"The new fit is taken. {refit['why']}" if refit["outcome"] == "taken" else "No new fit is taken."
        lines.append(f"{refit['reason']} {outcome}")
    lines.append(f"Forecast {account['forecast']}, by {account['model']}.")
    if account["alerts"]:
        lines.append(f"There are {account['alerts']:,} alert(s), in alerts.csv.")
    if (lately := account["lately"]) and lately["wape"] is not None:
        lines.append(f"Lately the job has missed by {lately['wape']:.1f}% of load.")
    return tuple(lines)
