"""The entry point. It imports nothing heavy until a command runs."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from koopcast.errors import KoopcastError, is_out_of_memory, listing, redirected_warnings, suggestion
from koopcast.passwords import masked
from koopcast.runtime.allocator import reuse_freed_memory
from koopcast.version import __version__

COMMANDS = {
    "forecast": "forecast from the end of the data; trains first unless checkpoint=DIR/model",
    "run": "do one whole cycle of job=FILE: take in, refit, forecast, record and publish",
    "score": "score the forecasts that job=FILE has issued",
    "train": "fit a model and save it",
    "update": "take new readings into checkpoint=DIR/model, with no refit",
    "backtest": "score forecasts from past origins",
    "compare": "backtest models=[a,b] on the same origins, or run experiment=NAME",
    "analyze": "show the load's modes, its forcing and its unusual days",
    "pretrain": "teach the default model's network on your own fleet",
    "inspect": "say how a file is read, and what is wrong with it",
}

# Far above Python's default, because a fit imports as many objects again as start-up does.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

_HELP = """\
koopcast forecasts electric load.

usage: koopcast COMMAND [key=value ...] [-m] [--cfg job] [--config-dir DIR]

commands:
{commands}

common keys:
  job=grid.yaml                  a file of these keys
  data.path=load.csv             your data, or a database's URL#table; without it, the demo data
  data.timezone=Europe/Paris     the load's clock
  data.country=FR                its holidays; with a region, such as AU-VIC
  data.target=COLUMN             the load column, where several could be meant
  data.covariates=[temperature]  columns that are known ahead
  horizon=14d                    how far ahead
  days=1 issued=now              or tomorrow's local day, however old the readings
  model=NAME                     {models}
  out=DIR                        where to write; by default a new folder under runs/

--cfg job prints every key with its value. -m runs each combination of comma-separated values."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns the exit status. With no `arguments`, it reads those of the process."""
    is_own_process = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or {"-h", "--help"} & set(arguments):
        print(_help())
        return 0 if arguments else 2
    if arguments[0] == "--version":
        print(f"koopcast {__version__}")
        return 0
    if "=" in arguments[0] and any(argument.startswith("experiment=") for argument in arguments):
        arguments.insert(0, "compare")
    try:
        command, *settings = map(masked, arguments)
        if command not in COMMANDS:
            raise KoopcastError(
                f"Unknown command {command!r}.{suggestion(command, COMMANDS)} Choose from {listing(COMMANDS)}."
            )
        if is_own_process:
            reuse_freed_memory()
        with _without_garbage_collection(is_own_process):
            from koopcast.cli.launch import launch
            from koopcast.runtime.engines import may_fork

        may_fork.set(is_own_process)
        # A warning's file name and line number are of no use to the user.
        with redirected_warnings(lambda text: print(f"Warning: {text}", file=sys.stderr), "default"):
            return launch(command, settings)
    except KoopcastError as error:
        print(f"koopcast: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("koopcast: interrupted.", file=sys.stderr)
        return 130
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "Lower the sizes that you set, or use a smaller chunk, history or horizon."
        print(f"koopcast: there is not enough memory for these settings. {advice}", file=sys.stderr)
        return 2
    finally:
        if is_own_process:  # at its exit, Python would spend half a second in looking for garbage
            gc.freeze()


@contextmanager
def _without_garbage_collection(is_own_process: bool) -> Iterator[None]:
    """Speeds up imports. A library's objects live until the exit, so collecting them would only waste time.

    The collector is left alone when another program has called `main`.
    """
    if not is_own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _help() -> str:
    import textwrap
    from pathlib import Path

    models = ", ".join(sorted(file.stem for file in (Path(__file__).parents[1] / "conf/model").glob("*.yaml")))
    return _HELP.format(
        commands="\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items()),
        models=f"\n{' ' * 33}".join(textwrap.wrap(models, 60)),
    )
