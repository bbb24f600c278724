"""Hands a command to Hydra, which composes its config and runs sweeps."""

import math
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from koopcast.cli.command_run import CommandRun, ExitStatus
from koopcast.config.checks import checked_config, warn_of_unused
from koopcast.config.compose import CONFIG_MODULE, Config, plain_config_errors, resolved
from koopcast.config.forecast_keys import refuse_days_with_horizon
from koopcast.config.job_file import job_folder, job_overrides
from koopcast.config.overrides import as_typed, key_of
from koopcast.errors import KoopcastError
from koopcast.runtime.engines import running_on, without_ray
from koopcast.runtime.environment import environment
from koopcast.runtime.locks import locked
from koopcast.runtime.progress import showing_progress

_FORECAST_WINDOW_KEYS = ("horizon", "days", "issued")
_JOB_COMMANDS = ("run", "score")
_QUESTION_KEYS = ("scenarios", "peak_days", "parts")
_JOB_KEYS = ("refit", "publish", "corrections", "keep", "score")
# A job file may pin a model for its runs. These commands fit their own.
_NOT_FROM_A_JOB = dict.fromkeys(("backtest", "compare", "train", "pretrain"), ("checkpoint",))


def launch(command: str, settings: list[str]) -> int:
    """Runs the command once, or once for each combination of a sweep, and returns the exit status.

    The first mistake is raised at the end.
    """
    from_the_job = job_overrides(settings, _NOT_FROM_A_JOB.get(command, ()))
    settings = [*from_the_job, *settings]
    sweeping = bool({"-m", "--multirun"} & set(settings))
    sweep_lock: AbstractContextManager[None] = nullcontext()
    if sweeping:
        outs = [setting.removeprefix("out=") for setting in settings if setting.startswith("out=")]
        folder = Path(outs[-1]).expanduser() if outs and outs[-1] != "null" else _new_folder()
        sweep_lock = _output_lock(folder)
        settings = [*(setting for setting in settings if not setting.startswith("out=")), f"out={folder}"]

    mistakes: list[KoopcastError] = []
    statuses = [0]

    def run_once(config: DictConfig) -> float | None:
        """A user's mistake is kept and raised outside Hydra, which would add its own text to the message."""
        try:
            with showing_progress(), plain_config_errors():
                result = _run_command(command, _job(command, config, {key_of(one) for one in from_the_job}))
            if isinstance(result, ExitStatus):
                statuses.append(int(result))
            return result
        except KoopcastError as mistake:
            mistakes.append(mistake)
            if sweeping:
                print(f"This run failed: {mistake}")
            return math.inf

    with sweep_lock, _as_command_line(_hydra_arguments(settings, sweeping)), plain_config_errors():
        hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(run_once)()
    if mistakes:
        raise mistakes[0]
    return max(statuses)


def _run_command(command: str, job: CommandRun) -> float | None:
    """Returns the score for a sweeper to minimise, if the command has one."""
    unused = (*_unused_keys(command, job.config), *(() if command == "forecast" else ("only",)))
    warn_of_unused(job.typed, unused, f"koopcast {command}", job.config)
    refuse_days_with_horizon(job.config["days"], job.was_given("horizon"))
    if command in _JOB_COMMANDS:  # these take their own locks, and start the engine only for a fit
        return import_module(f"koopcast.cli.{command}").run(job)
    # With no fit to share out, Ray would take longer to start than it could save.
    is_quick = command in ("forecast", "update") and job.config["checkpoint"]
    with _output_lock(job.out), running_on(without_ray(job.config["engine"]) if is_quick else job.config["engine"]):
        return import_module(f"koopcast.cli.{command}").run(job)


def _job(command: str, config: DictConfig, keys_of_the_job: set[str]) -> CommandRun:
    hydra_config = HydraConfig.get()
    values = checked_config(resolved(config, hydra_config.runtime.choices))
    overrides = tuple(hydra_config.overrides.task)
    if hydra_config.mode == RunMode.MULTIRUN:
        print(f"\nRun {hydra_config.job.num}: {hydra_config.job.override_dirname}")
        # `hydra_config.runtime.output_dir` is not used, since any ${...} in the path would be resolved twice.
        folder = Path(hydra_config.sweep.dir, str(hydra_config.sweep.subdir))
    elif command in _JOB_COMMANDS:
        folder = job_folder(values)
    else:
        folder = _new_folder() if values["out"] is None else Path(values["out"]).expanduser()
    config_dirs = tuple(source.path for source in hydra_config.runtime.config_sources if source.schema == "file")
    typed = tuple(override for override in overrides if key_of(override) not in keys_of_the_job)
    return CommandRun(values, folder, overrides, config_dirs, typed)


def _output_lock(out: Path) -> AbstractContextManager[None]:
    return locked(out / ".running", f"Another run is writing to out={out}. Wait for it, or choose another folder.")


def _unused_keys(command: str, config: Config) -> tuple[str, ...]:
    """The config keys that this command ignores. A user who sets such a key gets a warning."""
    if command in _JOB_COMMANDS:
        return ("backtest", "models", "pretraining")
    of_a_job = [key for key in _JOB_KEYS if not (key == "refit" and command == "backtest" and config["job"])]
    of_paths = ("threshold", "periods")
    if command == "pretrain":
        of_a_model = ("checkpoint", "model", "forcing", "chunk")
        return (*of_a_job, *of_a_model, "backtest", "models", *of_paths, *_QUESTION_KEYS, *_FORECAST_WINDOW_KEYS)
    unused_by_command = {
        "inspect": ("checkpoint", "backtest", "models", *of_paths, *_QUESTION_KEYS),
        "update": (
            "backtest",
            "models",
            *of_paths,
            *_QUESTION_KEYS,
            "trainer",
            "chunk",
            "quantiles",
            *_FORECAST_WINDOW_KEYS,
        ),
        "backtest": ("models", "threshold", "issued", *_QUESTION_KEYS),
        "compare": (*of_paths, "issued", *_QUESTION_KEYS),
    }
    unused_by_others = ("backtest", "models", *(("trainer", "chunk") if config["checkpoint"] else ()))
    return (*unused_by_command.get(command, unused_by_others), "pretraining", *of_a_job)


def _new_folder() -> Path:
    return Path("runs") / f"{time.strftime('%Y-%m-%d_%H%M%S')}_{uuid.uuid4().hex[:6]}"


def _hydra_arguments(settings: list[str], sweeping: bool) -> list[str]:
    """Overrides first and flags last, since Hydra's parser cannot take them mixed."""
    overrides, flags = [], []
    for previous, setting in pairwise(["", *settings]):
        is_value_of_flag = previous.startswith("-") and _takes_value(previous)
        if setting.startswith("-") or is_value_of_flag:
            flags.append(setting)
        elif "=" in setting or setting.startswith("~"):
            overrides.append(as_typed(setting, sweeping))
        else:
            hint = f" For a file, write data.path={setting}" if Path(setting).suffix else ""
            raise KoopcastError(f"Cannot read {setting!r}: settings are written as key=value.{hint}")
    return overrides + flags


def _takes_value(flag: str) -> bool:
    return "=" not in flag and flag not in ("-m", "--multirun", "-r", "--run", "--resolve")


@contextmanager
def _as_command_line(arguments: list[str]) -> Iterator[None]:
    """Puts `arguments` in `sys.argv`, where Hydra reads them, and tells Hydra not to catch exceptions."""
    argv, sys.argv = sys.argv, ["koopcast", *arguments]
    try:
        with environment({"HYDRA_FULL_ERROR": "1"}):
            yield
    finally:
        sys.argv = argv
