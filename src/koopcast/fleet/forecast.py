"""Forecasts a saved fleet: each shard by itself, and then the total or the tree from what the shards return."""

from collections.abc import Callable
from pathlib import Path

from koopcast.config import Config
from koopcast.fleet.gathering import FleetForecast
from koopcast.fleet.inputs import check_can_be_divided, shard_settings, with_fixed_issue
from koopcast.fleet.routing import TOP, Router
from koopcast.fleet.shard_forecast import ShardTask, forecast_shard
from koopcast.fleet.tables import TableParts
from koopcast.monitoring import drift
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.prediction.fitted_model import ASKED_KEYS
from koopcast.questions.answers import Answers
from koopcast.report.forecast.fleet import TopForecast
from koopcast.report.forecast.report import HELD_OUT, REPLAYED
from koopcast.runtime.engines import map_on_engine
from koopcast.saving.model_files import naming_damage
from koopcast.saving.shards import Fleet, Shard, open_shard


def forecast(fleet: Fleet, asked: Config, folder_of: Callable[[Shard], Path], parts: TableParts) -> FleetForecast:
    """`asked` has the keys that are changed after the fit. Call it within `on_all_workers`."""
    config = fleet.config | ({"days": None} if "horizon" in asked else {}) | asked
    router, result, top = Router.of_saved(fleet), FleetForecast(parts), None
    check_can_be_divided(config, fleet.top is not None)
    if fleet.top:
        with naming_damage(folder_of(fleet.top)):
            top = open_shard(folder_of(fleet.top), fleet.top)
    asked = asked | {key: config[key] for key in ASKED_KEYS if key not in ("horizon", "days")}
    asked |= {"issued": with_fixed_issue(config)["issued"]}
    tasks = [
        ShardTask(at, shard, folder_of(shard).absolute(), asked | shard_settings(config, router, at))
        for at, shard in enumerate(fleet.shards)
    ]
    finished = map_on_engine("Shards", forecast_shard, tasks, fleet.clock, None if top else fleet.total_name, parts)
    lacking: set[str] = set()
    for task, (facts, tensors) in zip(tasks, finished, strict=True):
        loss = f"The {task.shard.series:,} series of the shard that starts at {task.shard.first!r} have no forecast."
        if result.outcomes.add(facts, loss):
            result.add(task.number, facts, tensors)
        else:
            lacking.update(task.shard.parents)
    result.outcomes.require_a_success()

    settings = asked | shard_settings(config, router, TOP)
    if top:
        parents, replays, source = monitored_forecast(fitted := top.fitted.asked_for(**settings), top.held, fleet.clock)
        lately = replays.past_forecasts if replays else drift.held_out_forecasts(fitted, top.held, parents)
        result.add_up(answers := Answers(parents, source), lacking)
        result.add_top(TopForecast(answers, list(top.parents), lately, REPLAYED if replays else HELD_OUT))
    elif result.total.is_sound(config, sum(shard.series for shard in fleet.shards), result.outcomes):
        total = result.total.forecast(config | settings, fleet.total_name, fleet.total_limits)
        result.add_top(TopForecast(Answers(total, None)))
    return result
