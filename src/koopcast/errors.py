"""The error for mistakes that a user can mend, and helpers that word it."""

import difflib
from collections.abc import Iterable


class KoopcastError(ValueError):
    """Bad input or settings. The message names the cause and the fix."""


def listing(names: Iterable[object], most: int = 10) -> str:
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


def one_of(value: str, key: str, choices: Iterable[str]) -> str:
    allowed = list(choices)
    if value not in allowed:
        raise KoopcastError(f"{key} must be one of {listing(allowed, 30)}, not {value!r}.")
    return value
