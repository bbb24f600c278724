"""The error for mistakes that a user can fix, the warning, and helpers that check values and write messages."""

import difflib
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, Literal

DEGRADED = 3  # the exit status of a command that did its work, but on faulty or incomplete input


class KoopcastError(ValueError):
    """Bad input or settings. The message names the cause and the fix."""


class KoopcastWarning(UserWarning):
    """There is a result, but the user should know of a limitation or an assumption behind it."""


def warn(*messages: str) -> None:
    """Issues warnings that point to the user's line of code, however deep in koopcast the cause was found."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("koopcast."):
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        warnings.warn(message, KoopcastWarning, stacklevel=depth)


@contextmanager
def redirected_warnings(handle: Callable[[str], object], action: Literal["default", "always"]) -> Iterator[None]:
    """Within the block, the text of each of koopcast's warnings goes to `handle`. Others are shown as usual."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, KoopcastWarning):
                handle(str(message))
            else:
                show_as_usual(message, category, *where, **more)

        warnings.simplefilter(action, KoopcastWarning)
        warnings.showwarning = show
        yield


def is_out_of_memory(error: BaseException) -> bool:
    """Whether memory ran out. The message is checked too, because torch raises a RuntimeError for this."""
    return isinstance(error, MemoryError) or any(words in str(error) for words in ("allocate memory", "out of memory"))


def listing(names: Iterable[object], most: int = 10) -> str:
    """The first `most` names, quoted and separated by commas, with a count of the rest."""
    shown = [repr(str(name)) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(name: str, choices: Iterable[str]) -> str:
    """' Did you mean ...?' when one of `choices` is close to `name`, else nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def whole_number(value: object, key: str, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise KoopcastError(f"{key} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def real_number(value: object, key: str, positive: bool = False, below: float = math.inf) -> float:
    """`value` as a float, if it is at least 0 and less than `below`. With `positive`, 0 is refused too."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < below
        or (positive and not value)
    ):
        bounds = ("above 0" if positive else "of at least 0") + (f" and below {below:g}" if below < math.inf else "")
        raise KoopcastError(f"{key} must be a number {bounds}, not {value!r}.")
    return float(value)


def true_or_false(value: object, key: str) -> bool:
    if value not in (True, False):
        raise KoopcastError(f"{key} must be true or false, not {value!r}.")
    return bool(value)


def one_of(value: str, key: str, choices: Iterable[str]) -> str:
    allowed = list(choices)
    if value not in allowed:
        raise KoopcastError(f"{key} must be one of {listing(allowed, 30)}, not {value!r}.")
    return value
