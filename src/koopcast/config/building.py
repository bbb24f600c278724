"""Builds the objects that a config names. Nothing here resolves an interpolation.

Hydra resolves the user's config once, as it composes it. From then on settings are data: a path may hold `${`,
and a saved model's settings come from a file that anyone could have written.
"""

from functools import partial
from typing import Any

from hydra.utils import get_object

from koopcast.config import Config
from koopcast.errors import KoopcastError

_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def build(settings: Config, what: str) -> Any:
    """Calls `_target_` with the other settings, as Hydra's `instantiate` does. `what` names the object in errors."""
    try:
        return _built(settings)
    except KoopcastError:
        raise
    except Exception as error:
        raise KoopcastError(f"Cannot build the {what}: {error}") from error


def _built(node: Any) -> Any:
    if isinstance(node, list):
        return [_built(child) for child in node]
    if not isinstance(node, dict):
        return node
    build_child = _built if node.get("_recursive_", True) else lambda child: child
    keywords = {key: build_child(value) for key, value in node.items() if key not in _HYDRA_KEYS}
    if "_target_" not in node:
        return keywords
    call = partial(get_object(node["_target_"]), *build_child(node.get("_args_", [])), **keywords)
    return call if node.get("_partial_") else call()
