"""One run of a job, from its sources to an issued forecast."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from koopcast.config import Config
from koopcast.errors import KoopcastError, redirected_warnings, warn
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.job.causes import Cause, explained, texts_of
from koopcast.job.housekeeping import Housekeeping, Run, damage_in, summary_of
from koopcast.job.intake.intake import Intake
from koopcast.job.intake.sources import BOOKMARKS
from koopcast.job.issue_time import state_of_the_clock, time_of_issue
from koopcast.job.live_log import log_scores
from koopcast.job.modelling import Modelling, reusing_weather_errors
from koopcast.job.outputs import Outputs, RunForecast
from koopcast.job.settings import JobSettings
from koopcast.job.sharded.cycle import run_by_shard
from koopcast.job.sharded.dispatch import cannot_be_divided
from koopcast.job.store.store import Store
from koopcast.job.versions import Versions
from koopcast.runtime.engines import running_on, without_ray

_UNFINISHED_REFIT = Cause(
    "The previous model made this forecast, because a refit had not finished. If the run is no longer going, the refit "
    "was interrupted, and the job will try it again after at least a day.",
    widens=False,
)


def run_cycle(config: Config, out: Path) -> Run:
    """Raises a `KoopcastError` only if it has issued no forecast."""
    JobSettings.of(config)  # refuses bad settings before any folder is made
    try:
        store = Store(out)
        with store.writing(), _collected_warnings() as caught:
            if store.description is None:
                try:
                    return run_by_shard(config, store, caught)
                except NeedsOneProcessError as reason:
                    if store.fleet:
                        raise cannot_be_divided(reason) from None
                    reason.warn()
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
            intake.take_weather(intake.need_of_a_run)
            intake.take_rival()
            intake.keep()
        housekeeping = Housekeeping(store, self.settings, intake.issue, self.warnings)
        if store.record.has(issued):
            return housekeeping.repeated(self.causes)

        outputs = Outputs(store, self.config["format"], self.causes, intake.notes, self.warnings, intake.held.counts())
        with reusing_weather_errors(store, outputs.state):
            with running_on(without_ray(self.config["engine"])):
                modelling = Modelling(self.config, store, intake)
                made = modelling.forecast()
            if damage := damage_in(store):
                intake.sources.forget_positions()
                self.causes += damage
            outputs.state |= {BOOKMARKS: intake.sources.as_json(), **state_of_the_clock(intake.issue)}
            outputs.facts |= {"refit": None, "published": None}
            reason, standing = modelling.reason_to_fit(made), None
            if reason and modelling.has_issued:
                # This forecast stands if the refit is killed. The next run then records it.
                standing = outputs.write(made, [_UNFINISHED_REFIT])
            made = modelling.after_refit(made, reason) if reason else made
        outputs.facts |= {"refit": modelling.refit, "published": True if self.settings.publish else None}
        try:
            account = outputs.write(made)
        except (KoopcastError, OSError) as error:
            if standing is None:
                raise
            return housekeeping.result([*standing["causes"], explained(error)], summary_of(standing))
        return self._after_the_issue(housekeeping, outputs, made, account, modelling.versions)

    def _after_the_issue(
        self,
        housekeeping: Housekeeping,
        outputs: Outputs,
        made: RunForecast,
        account: dict[str, Any],
        versions: Versions,
    ) -> Run:
        """Records, publishes, logs and tidies. The forecast is issued, so nothing here may raise an error."""
        store, failures = self.store, housekeeping.record_and_publish()
        with housekeeping.only_warning("The scores were not logged."):
            if made.scored:
                log_scores(self.config, store, *made.scored)
        with housekeeping.only_warning("Old files were not deleted."):
            versions.drop_old(self.settings.models_kept, made.version)
            housekeeping.drop_old_forecasts()
        if failures:
            outputs.facts["published"] = False if self.settings.publish else None
            with housekeeping.only_warning("The report does not say what failed after it was written."):
                if store.record.has(int(self.intake.issue.timestamp())):
                    outputs.write(made, failures, with_record=False)
        self.warnings[:] = [*account["warnings"], *self.warnings]
        return housekeeping.result([*account["causes"], *texts_of(failures)], summary_of(account))


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Collects koopcast's warnings for the report. They are issued at the end, where no filter can stop the run."""
    texts: list[str] = []
    try:
        with redirected_warnings(texts.append, "always"):
            yield texts
    finally:
        warn(*dict.fromkeys(texts))
