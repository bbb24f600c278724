"""Progress for long work: a bar on a terminal, an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SECONDS_BETWEEN_LINES = 15
_is_shown = ContextVar("progress", default=False)


@contextmanager
def showing_progress(show: bool = True) -> Iterator[None]:
    """Turns the display of progress on, or off, inside the block. It is off by default."""
    token = _is_shown.set(show)
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each piece of work. Only the outermost task is shown."""
    if not _is_shown.get():
        yield lambda: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with showing_progress(False), Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=total)
            yield lambda: bar.advance(task)
    else:
        done, last_line = 0, time.monotonic()

        def advance() -> None:
            nonlocal done, last_line
            done += 1
            if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)
                last_line = time.monotonic()

        with showing_progress(False):
            yield advance
