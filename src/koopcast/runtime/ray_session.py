"""Starts Ray, or joins a Ray cluster.

A Ray that koopcast starts listens only on the loopback address, and contacts no cloud metadata server. If either cannot
be ensured, Ray is not started.
"""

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
    """Keeps Ray available inside the block. If the program has already started Ray, that Ray is used unchanged."""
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
    """Turns off Ray's switch for clusters. With the switch on, Ray replaces 127.0.0.1 with the machine's address.

    Ray reads the switch from an environment variable when it is imported, which serves for the processes that Ray
    starts. This process may have imported Ray already, so here Ray's constant is set directly.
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
    """Gives Ray's processes a temporary home folder that holds `_CLUSTER_CONFIG`.

    Windows takes the home folder from USERPROFILE, and other systems from HOME.
    """
    variables = {"PYTHONUSERBASE": site.getuserbase(), "OMP_WAIT_POLICY": "passive"}
    with environment(variables | dict.fromkeys(("HOME", "USERPROFILE"), _ray_home())):
        if not os.path.isfile(os.path.expanduser(f"~/{_CLUSTER_CONFIG}")):
            raise KoopcastError(f"On this system Ray cannot be kept from asking cloud metadata servers. {_OTHER_WAYS}")
        yield


@functools.cache
def _ray_home() -> str:
    """One folder for the life of this process, because Ray writes its token there once and reads it at each start."""
    home = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (Path(home) / _CLUSTER_CONFIG).write_text("{}")
    return home
