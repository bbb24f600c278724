"""Starts or joins Ray. A Ray that we start stays on loopback and asks no one where it runs, or does not start."""

import atexit
import functools
import logging
import os
import shutil
import site
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from koopcast.errors import KoopcastError
from koopcast.runtime.environment import environment

# Even with reporting off, Ray asks cloud metadata servers where it runs, unless its home folder has this file.
_CLUSTER_CONFIG = "ray_bootstrap_config.yaml"
# On finding a TPU, Ray would ask a metadata server about it.
_LOCAL_OPTIONS = {"include_dashboard": False, "_node_ip_address": "127.0.0.1", "resources": {"TPU": 0}}
_OTHER_WAYS = "Use engine=local, or start Ray yourself and set engine.address."


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[None]:
    """A Ray that the program has already started is used as it is."""
    with ExitStack() as stack:
        with environment({"RAY_USAGE_STATS_ENABLED": "0", "RAY_IGNORE_UNHANDLED_ERRORS": "1"}):
            try:
                import ray
            except ImportError:
                raise KoopcastError("engine=ray needs the `ray` extra: pip install '.[ray]' in a clone.") from None
            if not ray.is_initialized():
                if address in (None, "local"):
                    stack.enter_context(_on_loopback())
                    with _private_home():
                        _init(ray, "local", num_cpus=workers, **_LOCAL_OPTIONS)
                else:
                    _init(ray, address)
                stack.callback(ray.shutdown)
        yield


def _init(ray: Any, address: str | None, **options: Any) -> None:
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise KoopcastError(f"Cannot start or reach Ray at engine.address={address}: {error}") from None


@contextmanager
def _on_loopback() -> Iterator[None]:
    """Ray swaps 127.0.0.1 for the machine's own address, unless its switch for clusters is off.

    It reads the switch as it is imported. So the variable serves the processes that it starts, and this one, which
    may have imported it long ago, has the constant set.
    """
    try:
        constants: Any = import_module("ray._private.ray_constants")
        before = constants.ENABLE_RAY_CLUSTER
    except (ImportError, AttributeError):
        raise KoopcastError(f"This version of Ray cannot be kept on loopback. {_OTHER_WAYS}") from None
    constants.ENABLE_RAY_CLUSTER = False
    try:
        with environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}):
            yield
    finally:
        constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def _private_home() -> Iterator[None]:
    """The environment for Ray's processes. Windows takes the home folder from USERPROFILE, and others from HOME."""
    variables = {"PYTHONUSERBASE": site.getuserbase(), "OMP_WAIT_POLICY": "passive"}
    with environment(variables | dict.fromkeys(("HOME", "USERPROFILE"), _ray_home())):
        if not os.path.isfile(os.path.expanduser(f"~/{_CLUSTER_CONFIG}")):
            raise KoopcastError(f"On this system Ray cannot be kept from asking cloud metadata servers. {_OTHER_WAYS}")
        yield


@functools.cache
def _ray_home() -> str:
    """One for the whole process: Ray writes its token here only once, and every later start reads it."""
    home = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (Path(home) / _CLUSTER_CONFIG).write_text("{}")
    return home
