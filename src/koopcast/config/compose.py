"""Composes the Hydra config, and turns Hydra's errors into messages for the user."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopcast.config.job_file import job_overrides
from koopcast.config.overrides import as_typed, quoted
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.passwords import masked, masked_values

CONFIG_MODULE = "koopcast.conf"
CONFIG_FOLDER = Path(__file__).parents[1] / "conf"

Config = dict[str, Any]


def composed(overrides: Sequence[str], config_dirs: Sequence[str | Path] = ()) -> Config:
    """The resolved config. Works inside another Hydra program too."""
    overrides = [masked(override) for override in overrides]
    overrides = [*job_overrides(overrides), *overrides]
    typed = tuple(override if "${" in override else as_typed(override) for override in overrides)
    if config_dirs:
        folders = (quoted(f"file://{Path(folder).expanduser().resolve()}") for folder in config_dirs)
        return _composed((*typed, f"hydra.searchpath=[{','.join(folders)},pkg://{CONFIG_MODULE}.added]"))
    # Composing takes longer than a small fit, so the result is cached. A config that uses the user's files or
    # interpolations is not cached, because those may change between calls.
    may_change = any("${" in override or "hydra." in override for override in typed)
    return _composed(typed) if may_change else copy.deepcopy(_composed_cached(typed))


def _composed(overrides: tuple[str, ...]) -> Config:
    # Hydra allows one global instance, so the instance of any calling program is set aside and then restored.
    shared = GlobalHydra.instance()
    outer, shared.hydra = shared.hydra, None
    try:
        with plain_config_errors(), initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            config = compose("config", list(overrides), return_hydra_config=True)
            choices = config.hydra.runtime.choices
            return resolved(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]), choices)
    finally:
        GlobalHydra.instance().hydra = outer


_composed_cached = lru_cache(maxsize=256)(_composed)


def packaged_file(name: str) -> Config:
    """One of koopcast's own YAML files, such as `trainer/cpu`, as it is written. This is far quicker than composing."""
    return copy.deepcopy(_packaged_file(name))


@cache
def _packaged_file(name: str) -> Config:
    return cast(Config, OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / f"{name}.yaml")))


def resolved(config: DictConfig, choices: Mapping[str, Any]) -> Config:
    """The config as a plain dictionary with its interpolations resolved. The key `name` holds the chosen model."""
    values = masked_values(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()} | {"name": choices["model"]}


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is not a group, under its dotted key."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


@contextmanager
def plain_config_errors() -> Iterator[None]:
    """Turns the errors of Hydra and OmegaConf into a `KoopcastError` that says what to change."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if not error.options:
            raise KoopcastError(str(error).splitlines()[0]) from None
        raise KoopcastError(
            f"Unknown {group} {name!r}.{suggestion(name, error.options)} Choose from {listing(error.options, 30)}."
        ) from None
    except OverrideParseException as error:
        raise KoopcastError(
            f"Cannot read the setting {error.override!r}. Write settings as key=value, and lists as key=[a,b]."
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        if not (unknown := re.search(r"Could not override '([^']+)'", str(error))):
            raise KoopcastError(" ".join(str(error).splitlines()[:3])) from None
        hint = suggestion(unknown[1], [*composed([]), *dict(flattened(composed([])))])
        raise KoopcastError(
            f"Unknown key {unknown[1]!r}.{hint} Add --cfg job to a command to list the keys for its model."
        ) from None
