"""What a saved model may ask of a new fit."""

from collections.abc import Iterator
from functools import cache

from koopcast.compat.format1.targets import FORMER_TARGETS
from koopcast.config import CONFIG_FOLDER, Config, flattened, limits
from koopcast.config.compose import packaged_file
from koopcast.errors import KoopcastError, listing


def check_can_refit(model: Config) -> None:
    """Refuses a saved model's `model.*` settings if building them could run foreign code, or read a file.

    Any text could be a path, so text is allowed only for durations and for the keys that our own configs give as text.
    """
    own_targets = {*FORMER_TARGETS, *(value for key, value in _own_text_settings() if key == "_target_")}
    texts = list(_text_settings(model))
    foreign = [value for key, value in texts if key.endswith("._target_")]
    if model["_target_"] not in own_targets:
        foreign.insert(0, model["_target_"])
    if foreign:
        raise KoopcastError(
            f"Fitting would run {listing(foreign)}, which the saved model names. To fit again, make a "
            "new Forecaster with your config_dir."
        )
    allowed = {"_convert_", *limits.DURATION_KEYS, *(key for key, _ in _own_text_settings())}
    if paths := [f"model.{key}={value}" for key, value in texts if key.rpartition(".")[2] not in allowed]:
        raise KoopcastError(
            f"The saved model sets {listing(paths)}, and a saved model may not choose a file to read. To fit again, "
            "make a new Forecaster with that in its overrides."
        )


@cache
def _own_text_settings() -> list[tuple[str, str]]:
    names = [f"{group}/{file.stem}" for group in ("model", "forcing") for file in CONFIG_FOLDER.glob(f"{group}/*.yaml")]
    return [(key, value) for name in names for key, value in packaged_file(name).items() if isinstance(value, str)]


def _text_settings(settings: Config) -> Iterator[tuple[str, str]]:
    """Each text at any depth, under its dotted key. An item of a list has its position as its key."""
    for key, value in flattened(settings):
        if isinstance(value, list):
            yield from _text_settings({f"{key}.{at}": item for at, item in enumerate(value)})
        elif isinstance(value, str):
            yield key, value
