"""One run of a job, from its sources to an issued forecast."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import DAY
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, KoopcastWarning, warn
from koopcast.job.causes import Cause, explained, surviving, texts_of
from koopcast.job.intake.intake import BOOKMARKS, Intake
from koopcast.job.issue_time import time_of_issue
from koopcast.job.live_log import log_scores
from koopcast.job.modelling import Modelling
from koopcast.job.outputs import DEGRADED, Outputs
from koopcast.job.publishing import Outbox, publish
from koopcast.job.settings import JobSettings
from koopcast.job.store.files import write_json
from koopcast.job.store.store import Store
from koopcast.runtime.engines import running_on, without_ray
from koopcast.weather.forecast_need import forecast_need, update_need
from koopcast.weather.need import WeatherNeed

_LIVE = "live.json"  # the store has this file once a run has gone by the clock
_UNFINISHED_REFIT = Cause(
    "A refit was under way when this forecast was written, by the model in use. If the run has ended, the refit was "
    "killed, and it will be tried again in a day or more.",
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
    summary: tuple[str, ...] = ()  # lines for the terminal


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
        self.config, self.settings, self.store, self.warnings = config, JobSettings.of(config), store, caught
        self.intake = Intake(config, store)
        self.causes = self.intake.causes

    def run(self) -> Run:
        intake, store = self.intake, self.store
        has_run_live = bool(store.read_state(_LIVE, bool))
        intake.take_readings(lambda load: time_of_issue(self.config["issued"], load, store.record, has_run_live))
        issued = int(intake.issue.timestamp())
        if store.record.has(issued) and issued != store.record.newest():
            return self._repeated(issued)
        intake.take_weather(self._weather_need)
        intake.take_rival()
        intake.keep()
        if store.record.has(issued):
            return self._repeated(issued)

        outputs = Outputs(store, self.causes, intake.notes, self.warnings, intake.counts)
        with running_on(without_ray(self.config["engine"])):
            modelling = Modelling(self.config, store, intake)
            made = modelling.forecast()
        self._report_damage()
        outputs.state[BOOKMARKS] = intake.bookmarks_as_json()
        if abs(pd.Timestamp.now("UTC").timestamp() - issued) < DAY.total_seconds():
            outputs.state[_LIVE] = True
        if reason := modelling.reason_to_fit(made):
            if modelling.has_issued:
                # This forecast stands if the refit is killed. The next run then records it.
                outputs.write(made, [_UNFINISHED_REFIT])
            made = modelling.after_refit(made, reason)
        outputs.facts["refit"] = modelling.refit
        outputs.facts["published"] = self.settings.publish is not None or None
        account = outputs.write(made)

        # The forecast is issued. Nothing from here on can take that back.
        later: list[Cause] = []
        with surviving(later, "The forecast is not yet in the store's record, which the next run will mend.", False):
            store.latest.settle()
            later += self._publish()
        with self._only_warning("The scores were not logged."):
            if modelling.scored:
                log_scores(self.config, store, *modelling.scored)
        with self._only_warning("Old files were not deleted."):
            self._drop_old(modelling, made.version)
        if later:
            outputs.facts["published"] = False if self.settings.publish else None
            with suppress(Exception):
                account = outputs.write(made, later, with_record=(store.latest.path / ".record").exists())
        self.warnings[:] = dict.fromkeys([*account["warnings"], *self.warnings])
        causes = tuple(dict.fromkeys([*account["causes"], *texts_of(later)]))
        return Run(DEGRADED if causes else 0, intake.issue, causes, store.latest.path, _summary(account))

    def _repeated(self, issued: int) -> Run:
        """The forecast of this time stands as it was issued. Only what is unpublished is still to be done."""
        run, unpublished = self.store.record.read("runs", [issued], ["causes"]), self._publish()
        recorded = [] if run is None else list(filter(None, run["causes"].iloc[0].split("\n\n")))
        if self.settings.publish and not unpublished and issued == self.store.record.newest():
            with suppress(OSError, ValueError):
                account = json.loads((file := self.store.latest.path / "run.json").read_bytes())
                write_json(
                    file,
                    account
                    | {
                        "published": True,
                        "causes": recorded,
                        "degraded": bool(recorded),
                        "status": DEGRADED * bool(recorded),
                    },
                )
        causes = tuple(dict.fromkeys([*recorded, *texts_of([*self.causes, *unpublished])]))
        line = "This time of issue already has its forecast, which stands as it was issued."
        return Run(DEGRADED if causes else 0, self.intake.issue, causes, self.store.latest.path, (line,))

    def _weather_need(self, load: LoadData) -> WeatherNeed:
        config, held = self.config | {"issued": self.intake.issue.isoformat()}, self.intake.load
        return (partial(update_need, config, held) if held.weather else partial(forecast_need, config))(load)

    def _report_damage(self) -> None:
        if damaged := self.store.set_damaged_files_aside():
            self.intake.read_in_full_next_time()
            names = ", ".join(str(path.relative_to(self.store.out)) for path in damaged[:5])
            text = f"Some of the job's files are damaged, and are set aside: {names}. Restore them from a copy."
            self.causes.append(Cause(text, widens=False))

    def _publish(self) -> list[Cause]:
        failures: list[Cause] = []
        with surviving(failures, "The forecast is not published, and the next run will send it.", widens=False):
            if self.settings.publish:
                publish(self.store, self.settings.publish)
        return failures

    def _drop_old(self, modelling: Modelling, in_use: str | None) -> None:
        store, issue = self.store, self.intake.issue
        first = {kind: span and int((issue - span).timestamp()) for kind, span in self.settings.keep.items()}
        # A feed that has stopped must not cost the job its last readings.
        end = self.intake.load.instant(self.intake.load.known_steps)
        readings = self.settings.keep["readings"] and int((end - self.settings.keep["readings"]).timestamp())
        store.inputs.drop_before(readings, first["weather"])
        if first["forecasts"] is not None:
            unsent = Outbox.of(store, self.settings.publish).waiting if self.settings.publish else ()
            store.record.drop_before(first["forecasts"], unsent)
        modelling.versions.drop_old(self.settings.models_kept, in_use)

    @contextmanager
    def _only_warning(self, what_failed: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.warnings.append(f"{what_failed} {explained(error)}")


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Collects koopcast's warnings for the report, and issues them at the end, where no filter can make them stop the run."""
    texts: list[str] = []
    try:
        with warnings.catch_warnings():
            show_as_usual = warnings.showwarning

            def collect(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
                if issubclass(category, KoopcastWarning):
                    texts.append(str(message))
                else:
                    show_as_usual(message, category, *where, **more)

            warnings.simplefilter("always", KoopcastWarning)
            warnings.showwarning = collect
            yield texts
    finally:
        warn(*dict.fromkeys(texts))


def _summary(account: dict[str, Any]) -> tuple[str, ...]:
    lines = [f"Took in {account['new_readings']:,} new reading(s) and {account['corrections']:,} correction(s)."]
    if refit := account["refit"]:
        lines.append(
            f"{refit['reason']} The new fit is {refit['outcome']}. {refit['why']}".replace("is failed", "has failed")
        )
    lines.append(f"Forecast {account['forecast']}, by {account['model']}.")
    if (lately := account["lately"]) and lately["wape"] is not None:
        lines.append(f"Lately the job has missed by {lately['wape']:.1f}% of load.")
    return tuple(lines)
