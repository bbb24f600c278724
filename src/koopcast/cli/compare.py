"""`koopcast compare`."""

from functools import partial

from koopcast.cli.command_run import CommandRun, print_table
from koopcast.config import Config, composed
from koopcast.config.checks import checked_config
from koopcast.errors import KoopcastError, listing, warn
from koopcast.evaluation.compare import compare
from koopcast.evaluation.origins import backtest_need, planned_forecasts
from koopcast.report.backtest import weather_caveats
from koopcast.report.compare import LEADERBOARD_HEADER, leaderboard_rows, rival_caveats, write_compare_report

_PER_MODEL_KEYS = ("name", "model", "forcing")  # all other keys are the same for every model


def run(job: CommandRun) -> float | None:
    """Returns the WAPE of `model`, or of the best model if `model` has no score, for a sweeper to minimise."""
    job.refuse_checkpoint()
    configs = {entry: _config_of_entry(job, entry) for entry in _model_entries(job)}
    load = job.read(weather_need=partial(backtest_need, job.config))
    planned_forecasts(job.config, load)  # raises for an impossible plan once, and not once for each model
    comparison = compare(configs, load, job.workspace)
    job.write_table("leaderboard.csv", comparison.leaderboard())
    cleaned = job.write_changes(load, *(result.changes for result in comparison.results.values()))
    write_compare_report(
        job.out / "report.html", comparison, [*load.notes, cleaned, *job.write_status(comparison.status)]
    )
    print_table([LEADERBOARD_HEADER, *leaderboard_rows(comparison)])
    for caveat in [*rival_caveats(comparison), *weather_caveats(comparison.best)]:
        print(caveat)
    for model, why in comparison.failures.items():
        print(f"  {model} failed: {why}")
    warn(*comparison.warnings)
    job.finish("leaderboard.csv", "status.csv", "report.html", job.log_folder)
    return comparison.results.get(job.config["name"], comparison.best).metrics["wape"]


def _model_entries(job: CommandRun) -> list[str]:
    """The checked entries of `models`."""
    entries = job.config["models"]
    if not isinstance(entries, list) or not entries or not all(str(entry).strip() for entry in entries):
        raise KoopcastError(f"models must be a list, like models=[forced_koopman,lstm], not {entries}.")
    model_overrides = [
        override for override in job.overrides if override.lstrip("+").startswith(("model.", "model=", "forcing"))
    ]
    if model_overrides and job.config["name"] not in entries:
        raise KoopcastError(
            f"{listing(model_overrides)} would apply to model={job.config['name']}, which is not in models. "
            "Put a model's own settings after its name, like this: \"models=[dmd,'lstm model.hidden=64']\""
        )
    return [str(entry) for entry in entries]


def _config_of_entry(job: CommandRun, entry: str) -> Config:
    """The whole config for an entry of `models`, which is a model's name and any settings for that model alone."""
    if entry == job.config["name"]:
        return job.config
    name, *settings = entry.split()
    if common := [setting for setting in settings if not setting.lstrip("+").startswith(("model.", "forcing"))]:
        raise KoopcastError(f"{listing(common)} must be the same for all models, so give it outside of models=.")
    model_config = composed([f"model={name}", *settings], job.config_dirs)
    return checked_config(job.config | {key: model_config[key] for key in _PER_MODEL_KEYS})
