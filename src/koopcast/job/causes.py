"""What has degraded a run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from koopcast.errors import KoopcastError, is_out_of_memory
from koopcast.passwords import for_display


class Cause(NamedTuple):
    text: str
    series: tuple[str, ...] | None = None  # None for all the series
    widens: bool = True  # whether the forecast itself may be worse for it, so that its band must be wider
    is_in_status: bool = False  # whether the series' own reasons in status.csv already give it


def explained(error: Exception) -> str:
    """The error as a sentence for the user."""
    if isinstance(error, KoopcastError):
        return str(error)
    if is_out_of_memory(error):
        return "There is not enough memory."
    return for_display(f"{type(error).__name__}: {error}".rstrip(".") + ".")


@contextmanager
def surviving(causes: list[Cause], what_failed: str, widens: bool = True) -> Iterator[None]:
    """Turns any error in the block into a cause. Even a fault of our own must not cost a morning its forecast."""
    try:
        yield
    except Exception as error:
        causes.append(Cause(f"{what_failed} {explained(error)}", widens=widens))


def texts_of(causes: Sequence[Cause]) -> list[str]:
    return list(dict.fromkeys(cause.text for cause in causes))
