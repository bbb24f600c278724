"""Hands a command to Hydra, which composes its config and runs sweeps."""

import math
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from koopcast.cli.job import Job
from koopcast.config.checks import checked_config, warn_of_unused
from koopcast.config.compose import CONFIG_MODULE, Config, plain_config_errors, resolved
from koopcast.config.forecast_keys import refuse_days_with_horizon
from koopcast.config.overrides import as_typed
from koopcast.errors import KoopcastError
from koopcast.runtime.engines import running_on, without_ray
from koopcast.runtime.environment import environment
from koopcast.runtime.locks import locked
from koopcast.runtime.progress import showing_progress

_OF_A_FORECAST = ("horizon", "days", "issued")


def launch(command: str, settings: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(settings))
    out = next((one.removeprefix("out=") for one in reversed(settings) if one.startswith("out=")), "null")
    whole_sweep: AbstractContextManager[None] = nullcontext()
    if sweeping:
        folder = _new_folder() if out == "null" else Path(out).expanduser()
        whole_sweep = _sole_use_of(folder)
        settings = [*(one for one in settings if not one.startswith("out=")), f"out={folder}"]

    mistakes: list[KoopcastError] = []

    def job(config: DictConfig) -> float | None:
        """A mistake is kept for later, since Hydra would add its own noise to it."""
        try:
            with showing_progress(), plain_config_errors():
                one = _job(config)
                warn_of_unused(one.overrides, _unused_keys(command, one.config), f"koopcast {command}", one.config)
                refuse_days_with_horizon(one.config["days"], one.was_given("horizon"))
                # With no fit to share out, Ray would take longer to start than it could save.
                is_quick = command in ("forecast", "update") and one.config["checkpoint"]
                with (
                    _sole_use_of(one.out),
                    running_on(without_ray(one.config["engine"]) if is_quick else one.config["engine"]),
                ):
                    return import_module(f"koopcast.cli.{command}").run(one)
        except KoopcastError as mistake:
            mistakes.append(mistake)
            if sweeping:
                print(f"This run failed: {mistake}")
            return math.inf

    with whole_sweep, _as_program(_for_hydra(settings, sweeping)), plain_config_errors():
        hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(job)()
    if mistakes:
        raise mistakes[0]


def _job(config: DictConfig) -> Job:
    running = HydraConfig.get()
    values, overrides = checked_config(resolved(config, running.runtime.choices)), tuple(running.overrides.task)
    if running.mode == RunMode.MULTIRUN:
        print(f"\nRun {running.job.num}: {running.job.override_dirname}")
        folder = Path(running.sweep.dir, str(running.sweep.subdir))  # `runtime.output_dir` would be resolved twice
    else:
        folder = _new_folder() if values["out"] is None else Path(values["out"]).expanduser()
    config_dirs = tuple(source.path for source in running.runtime.config_sources if source.schema == "file")
    return Job(values, folder, overrides, config_dirs)


def _sole_use_of(out: Path) -> AbstractContextManager[None]:
    return locked(out / ".running", f"Another run is writing to out={out}. Wait for it, or choose another folder.")


def _unused_keys(command: str, config: Config) -> tuple[str, ...]:
    """The keys that say what a command should do, and that this one cannot act on."""
    if command == "pretrain":
        return (
            "checkpoint",
            "backtest",
            "models",
            "threshold",
            "periods",
            "model",
            "forcing",
            "chunk",
            *_OF_A_FORECAST,
        )
    of_the_command = {
        "inspect": ("checkpoint", "backtest", "models", "threshold", "periods"),
        "update": ("backtest", "models", "threshold", "periods", "trainer", "chunk", "quantiles", *_OF_A_FORECAST),
        "backtest": ("models", "threshold", "issued"),
        "compare": ("threshold", "periods", "issued"),
    }.get(command, ("backtest", "models", *(("trainer", "chunk") if config["checkpoint"] else ())))
    return (*of_the_command, "pretraining")


def _new_folder() -> Path:
    return Path("runs") / f"{time.strftime('%Y-%m-%d_%H%M%S')}_{uuid.uuid4().hex[:6]}"


def _for_hydra(settings: list[str], sweeping: bool) -> list[str]:
    """Overrides first and flags last, since Hydra's parser cannot take them mixed."""
    overrides, flags = [], []
    for at, setting in enumerate(settings):
        if setting.startswith("-") or (at and settings[at - 1].startswith("-") and _takes_value(settings[at - 1])):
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
def _as_program(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and lets exceptions through only when asked."""
    argv, sys.argv = sys.argv, ["koopcast", *arguments]
    try:
        with environment({"HYDRA_FULL_ERROR": "1"}):
            yield
    finally:
        sys.argv = argv
