"""One run of a fleet's job, from its sources to an issued forecast, and then its refits."""

from collections import Counter
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.errors import KoopcastError
from koopcast.fleet.division import fleet_source
from koopcast.fleet.gathering import FleetForecast
from koopcast.fleet.outcomes import NeedsOneProcessError, condensed
from koopcast.fleet.outline import clock_of
from koopcast.fleet.routing import TOP
from koopcast.fleet.sums import GroupSums
from koopcast.fleet.tables import TableParts, scratch_in
from koopcast.job.causes import Cause, explained, surviving, texts_of
from koopcast.job.housekeeping import Housekeeping, Run, damage_in, summary_of
from koopcast.job.intake.sources import BOOKMARKS
from koopcast.job.issue_time import state_of_the_clock, time_of_issue
from koopcast.job.live_log import log_scores
from koopcast.job.outputs import Outputs, health, run_columns, time_text
from koopcast.job.settings import JobSettings
from koopcast.job.sharded.dispatch import Dispatch
from koopcast.job.sharded.shard_run import Issue, finish_record, refit_part, run_shard, store_new_data
from koopcast.job.sharded.top_run import TopRun, public_record, run_parents, run_total, sums_needed_from
from koopcast.job.store.files import times_of, write_json
from koopcast.job.store.store import Store
from koopcast.report.forecast.fleet import TopForecast
from koopcast.runtime.engines import import_before_forking, map_on_engine, on_all_workers
from koopcast.runtime.tables import in_format
from koopcast.scoring.tallies import added, scores_of
from koopcast.version import __version__

_MOST_GROWTH = 2  # a fleet that has grown to this many times its first size needs more shards


def run_by_shard(config: Config, store: Store, warnings: list[str]) -> Run:
    """Raises `NeedsOneProcessError` if the job is not a fleet's. The caller holds the store's lock."""
    with scratch_in(store.folder / ".unfinished", config["format"]) as parts:
        source = None if store.fleet else fleet_source(config, parts.scratch)
        if config["checkpoint"] is not None:
            raise NeedsOneProcessError("checkpoint is set")
        with on_all_workers(config["engine"]):
            return _Cycle(config, store, Dispatch(config, store, parts.scratch, source), parts, warnings).run()


class _Cycle:
    def __init__(
        self, config: Config, store: Store, dispatch: Dispatch, parts: TableParts, warnings: list[str]
    ) -> None:
        self.config, self.store, self.dispatch, self.warnings = config, store, dispatch, warnings
        self.outline, self.division, self.settings = dispatch.outline(), dispatch.division, JobSettings.of(config)
        self.time = time_of_issue(config["issued"], store, self.outline)
        self.clock, self.result = clock_of(self.outline, self.time), FleetForecast(parts)
        self.housekeeping = Housekeeping(store, self.settings, self.time, warnings)
        self.causes = list(dispatch.causes)
        self.shards: dict[int, dict[str, Any]] = {}  # the facts of each shard that has a forecast
        self.top: TopRun | None = None

    def run(self) -> Run:
        store, seconds = self.store, int(self.time.timestamp())
        if store.record.has(seconds):
            return self._repeated(seconds)
        if self.time < self.outline.instant(1):
            raise KoopcastError(f"The time of issue is before the first reading, at {self.outline.label(0)}.")
        self.dispatch.keep()
        if store.record.newest() is None:
            import_before_forking("koopcast.fitting.panel")
        tree = self.division.tree
        with store.latest.replaced(seconds) as folder:
            of_the_top = (None, sums_needed_from(store)) if tree else (self.division.total_name, None)
            issue = Issue(
                self.time, self.clock, self.dispatch.causes, folder.absolute(), self.result.parts, *of_the_top
            )
            self._add_top(issue, self._run_shards(issue))
            account = self._write(issue)
        return self._after_the_issue(account)

    def _repeated(self, seconds: int) -> Run:
        """The forecast stays as it is. The newest time of issue still stores any new data."""
        shards = self.dispatch.shards() if seconds == self.store.record.newest() else []
        for at, facts in enumerate(map_on_engine("Shards", store_new_data, shards, self.time)):
            self.result.outcomes.add(facts, f"{self.division.name(at)} has not stored its new data.")
        return self.housekeeping.repeated([*self.causes, *map(Cause, self.result.outcomes.failures)])

    def _run_shards(self, issue: Issue) -> GroupSums:
        """Returns the sums of a tree's bundles."""
        outcomes, sums = self.result.outcomes, GroupSums()
        for at, (facts, tensors) in enumerate(map_on_engine("Shards", run_shard, self.dispatch.shards(), issue)):
            if outcomes.add(facts, f"{self.division.name(at)} has no forecast."):
                self.result.add(at, facts, tensors)
                if self.division.tree:
                    sums.add(facts.pop("sums"), tensors["sums"].numpy())
                self.shards[at] = {key: value for key, value in facts.items() if key not in ("alerts", "problems")}
        outcomes.require_a_success()
        if not self.result.counts["ok"] + self.result.counts["fallback"]:
            raise KoopcastError("No series can be forecast. Give newer data.")
        texts = [*outcomes.failures, *(text for facts in self.shards.values() for text in facts["causes"])]
        self.causes += map(Cause, texts)
        return sums

    def _add_top(self, issue: Issue, sums: GroupSums) -> None:
        division, result, part, answers = self.division, self.result, self.dispatch.part(TOP), None
        lacking = division.lacking(self.shards)
        with surviving(self.causes, "The parents have no forecast." if division.tree else "There is no total."):
            if division.tree:
                top = run_parents(part, division.tree, sums, lacking, issue)
            elif result.total.is_sound(self.config, max(self._series, division.series), result.outcomes):
                top = run_total(part, result.total, division.total_name, issue)
            else:
                return
            answers, _, causes = top.outputs.answered(top.made)
            if division.tree or self._is_whole:  # a total that lacks a shard must not be scored against the whole load
                record = top.outputs.record_of(answers, top.made, causes)
                top.outputs.write_record(issue.folder, issue.seconds, record)
                self._outputs().write_record(issue.folder, issue.seconds, public_record(record, top.bundles))
            result.add_top(TopForecast(answers, top.bundles, top.made.past_forecasts, top.made.past_forecasts_remark))
            self.top, self.causes = top, [*self.causes, *causes]
        if division.tree:
            shifts = result.add_up(answers if self.top else None, lacking)
            for _ in map_on_engine("Recording", finish_record, shifts.items(), self.store.out.absolute(), issue):
                pass

    def _write(self, issue: Issue) -> dict[str, Any]:
        """Completes the new folder, and returns the content of its run.json."""
        result, folder, shards = self.result, issue.folder, list(self.shards.values())
        if self._is_whole and (self.top or not self.division.tree):  # otherwise the next run reads the same data again
            self.dispatch.mark([facts["how_far"] for facts in shards])
        if (damage := damage_in(self.store)) or any(facts["is_damaged"] for facts in shards):
            self.dispatch.sources.forget_positions()
        if self._series > _MOST_GROWTH * self.division.series:
            self.warnings.append(
                f"The fleet has grown from {self.division.series:,} series to {self._series:,}, so each shard needs "
                "more memory. To divide it again, start a new job from this one's store/readings."
            )
        causes = condensed(texts_of([*self.causes, *damage]))
        result.outcomes.notes[:0] = self.dispatch.notes
        result.outcomes.warnings[:0] = self.warnings
        result.put_tables_in_place(lambda name: folder / in_format(name, self.config["format"]))
        try:
            result.write_report(folder / "report.html", causes)
        except Exception as error:  # a page with no charts takes its place, so that the forecast is still issued
            result.outcomes.warnings.append(f"The report could not be drawn. {explained(error)}")
            replace(result, top=None).write_report(folder / "report.html", causes)
        newest = {name: np.fmax.reduce([one["freshness"][name] for one in shards]) for name in shards[0]["freshness"]}
        times = {"issued": issue.seconds, "origin": self.clock.read_until, **newest}
        run = {name: times_of([time], self.time.tz is not None) for name, time in times.items()}
        outputs = self._outputs()
        outputs.state |= {BOOKMARKS: self.dispatch.sources.as_json(), **state_of_the_clock(self.time)}
        row = pd.DataFrame(run | run_columns(self.config, causes, None))
        outputs.write_record(folder, issue.seconds, {"runs": row})
        write_json(folder / "run.json", account := self._account(causes, {"issued": issue.seconds, **newest}))
        return account

    def _account(self, causes: list[str], times: dict[str, float]) -> dict[str, Any]:
        result, shards, place = self.result, list(self.shards.values()), self.outline.places[0]
        taken, alerts = sum((Counter(facts["taken"]) for facts in shards), Counter[str]()), result.alerts
        lately = [facts["lately"] for facts in shards if facts["lately"]]
        return {
            **{name: time_text(time, place, self.time.tz is not None) for name, time in times.items()},
            **health(causes),
            "forecast": result.top.answers.forecast.description() if result.top else f"{self._series:,} series",
            "series": {
                status: result.counts[status] for status in ("ok", "fallback", "skipped") if result.counts[status]
            },
            "model": self.config["name"],
            "version": None,
            "lately": scores_of(reduce(added, lately)) if lately else None,
            **{name: taken[name] for name in ("new_readings", "corrections")},
            **_refits([facts["refit"] for facts in shards]),
            "published": True if self.settings.publish else None,
            "alerts": 0 if alerts is None else len(alerts),
            "warnings": condensed(result.outcomes.warnings),
            "notes": condensed(result.outcomes.notes),
            "koopcast": __version__,
        }

    def _after_the_issue(self, account: dict[str, Any]) -> Run:
        """Records, publishes, logs, tidies and refits. The forecast is issued, so nothing here may raise an error."""
        housekeeping, causes = self.housekeeping, list(account["causes"])
        if failures := housekeeping.record_and_publish():
            causes += texts_of(failures)
            housekeeping.amend_account(health(causes) | {"published": False if self.settings.publish else None})
        with housekeeping.only_warning("The scores were not logged."):
            if self.top and self.top.made.scored:
                log_scores(self.config, self.store, *self.top.made.scored)
        with housekeeping.only_warning("Old files were not deleted."):
            housekeeping.drop_old_forecasts()
        self.warnings[:] = [*account["warnings"], *self.warnings]
        failures = []
        with surviving(failures, "The refit failed."):
            if refits := self._refit():
                texts = (
                    text for facts in refits for text in facts.get("causes", [f"The refit failed. {facts['failure']}"])
                )
                failures += map(Cause, texts)
                self.warnings += condensed([text for facts in refits for text in facts["warnings"]])
                housekeeping.amend_account(records := _refits([facts.get("refit") for facts in refits]))
                account |= records
        if failures:
            housekeeping.amend_account(health(causes := [*causes, *condensed(texts_of(failures))]))
        return housekeeping.result(causes, summary_of(account))

    def _refit(self) -> list[dict[str, Any]]:
        due = [self.dispatch.part(at) for at, facts in self.shards.items() if facts["is_due"]]
        due += [self.top.part] if self.top and self.top.facts.get("is_due") else []
        if due:
            import_before_forking("koopcast.fitting.panel")
        return list(map_on_engine("Refits", refit_part, due, self.time, self.clock))

    def _outputs(self) -> Outputs:
        return Outputs(self.store, None, [], [], [])

    @property
    def _is_whole(self) -> bool:
        return len(self.shards) == len(self.division.numbers)

    @property
    def _series(self) -> int:
        return sum(
            sum(facts["counts"].get(status, 0) for status in ("ok", "fallback", "skipped"))
            for facts in self.shards.values()
        )


def _refits(records: list[dict[str, Any] | None]) -> dict[str, Any]:
    """The keys of run.json on the shards' fits: the first one's record, and the number with each outcome."""
    made = [record for record in records if record]
    return {"refit": made[0] if made else None, "shards_fitted": dict(Counter(record["outcome"] for record in made))}
