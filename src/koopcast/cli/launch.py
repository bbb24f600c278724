"""Hands a command to Hydra, which composes its config and runs sweeps."""

import math
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from koopcast.cli.job import Job
from koopcast.config import CONFIG_MODULE, plain_config_errors, quoted, resolved
from koopcast.errors import KoopcastError
from koopcast.runtime.engines import running_on
from koopcast.runtime.environment import environment
from koopcast.runtime.progress import showing_progress
from koopcast.settings import checked

# The values of these keys are text as typed, never Hydra's grammar.
_COLUMN_KEYS = ("data.time", "data.target", "data.covariates")
_LITERAL_KEYS = (
    *("out", "checkpoint", "backtest.start", "data.path", "data.future", "data.metadata"),
    *("data.timezone", "data.clock", "data.series", "data.sheet", *_COLUMN_KEYS),
)


def launch(command: str, settings: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(settings))
    out = next((one.removeprefix("out=") for one in reversed(settings) if one.startswith("out=")), "null")
    if sweeping:
        folder = _new_folder() if out == "null" else Path(out).expanduser()
        settings = [*(one for one in settings if not one.startswith("out=")), f"out={folder}"]

    mistakes: list[KoopcastError] = []

    def job(config: DictConfig) -> float | None:
        """A mistake is kept for later, since Hydra would add its own noise to it."""
        try:
            with showing_progress(), plain_config_errors():
                one = _job(config)
                with running_on(one.config["engine"]):
                    return import_module(f"koopcast.cli.{command}").run(one)
        except KoopcastError as mistake:
            mistakes.append(mistake)
            if sweeping:
                print(f"This run failed: {mistake}")
            return math.inf

    with _as_program(_for_hydra(settings, sweeping)), plain_config_errors():
        hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(job)()
    if mistakes:
        raise mistakes[0]


def _job(config: DictConfig) -> Job:
    running = HydraConfig.get()
    values, overrides = checked(resolved(config, running.runtime.choices)), tuple(running.overrides.task)
    if running.mode == RunMode.MULTIRUN:
        print(f"\nRun {running.job.num}: {running.job.override_dirname}")
        folder = Path(running.runtime.output_dir)
    else:
        folder = _new_folder() if values["out"] is None else Path(values["out"]).expanduser()
    config_dirs = tuple(source.path for source in running.runtime.config_sources if source.schema == "file")
    return Job(values, folder, overrides, config_dirs)


def _new_folder() -> Path:
    return Path("runs") / f"{time.strftime('%Y-%m-%d_%H%M%S')}_{uuid.uuid4().hex[:6]}"


def _for_hydra(settings: list[str], sweeping: bool) -> list[str]:
    """Overrides first and flags last, since Hydra's parser cannot take them mixed."""
    overrides, flags = [], []
    for at, setting in enumerate(settings):
        if setting.startswith("-") or (at and settings[at - 1].startswith("-") and _takes_value(settings[at - 1])):
            flags.append(setting)
        elif "=" in setting or setting.startswith("~"):
            overrides.append(_literal(setting, sweeping))
        else:
            hint = f" For a file, write data.path={setting}" if Path(setting).suffix else ""
            raise KoopcastError(f"Cannot read {setting!r}: settings are written as key=value.{hint}")
    return overrides + flags


def _takes_value(flag: str) -> bool:
    return "=" not in flag and flag not in ("-m", "--multirun", "-r", "--run", "--resolve")


def _literal(setting: str, sweeping: bool) -> str:
    key, _, value = setting.partition("=")
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if key not in _LITERAL_KEYS or value == "null" or already_quoted:
        return setting
    if key in _COLUMN_KEYS and value.startswith("[") and value.endswith("]"):
        if sweeping and "],[" in value:
            return setting
        names = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,]+))""", value[1:-1])
        return f"{key}=[{','.join(quoted(''.join(name).strip()) for name in names)}]"
    swept = sweeping and key != "out" and not os.path.exists(os.path.expanduser(value))
    return f"{key}={','.join(map(quoted, value.split(',') if swept else [value]))}"


@contextmanager
def _as_program(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and lets exceptions through only when asked."""
    argv, sys.argv = sys.argv, ["koopcast", *arguments]
    try:
        with environment({"HYDRA_FULL_ERROR": "1"}):
            yield
    finally:
        sys.argv = argv
