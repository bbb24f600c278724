"""Settings that take one name or a list of names."""

from collections.abc import Sequence


def as_names(value: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names as a tuple, in order and without repeats."""
    if value is None:
        return ()
    return tuple(dict.fromkeys(map(str, [value] if isinstance(value, str | int) else value)))
