"""One writer at a time for a folder.

The operating system holds the lock, so a killed process leaves none behind. The `filelock` package is not
used, because it leaves its lock file among the user's files.
"""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from koopcast.errors import KoopcastError, warn

_SECONDS_BETWEEN_TRIES = 0.05
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


@contextmanager
def locked(file: Path, if_busy: str, wait_seconds: float = 0) -> Iterator[None]:
    """Holds `file` as a lock. If it is still busy after the wait, raises an error with the message `if_busy`.

    Folders that were made for the lock are removed afterwards if they are empty.
    """
    new_folders = [folder for folder in file.absolute().parents if not folder.exists()]
    deadline = time.monotonic() + wait_seconds
    while (descriptor := _acquire(file)) is None:
        if time.monotonic() >= deadline:
            raise KoopcastError(if_busy)
        time.sleep(_SECONDS_BETWEEN_TRIES)
    try:
        yield
    finally:
        _release(file, descriptor)
        with suppress(OSError):
            for folder in new_folders:
                folder.rmdir()


def _acquire(file: Path) -> int | None:
    """The descriptor of the locked file, or None if another process holds the lock."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise KoopcastError(f"Cannot write to {file.parent}: {error.strerror}.") from error
    try:
        _lock(descriptor)
        # The last holder may have removed the file since we opened it.
        if os.path.samestat(os.fstat(descriptor), os.stat(file)):
            return descriptor
    except OSError as error:
        if error.errno not in (*_HELD_BY_ANOTHER, errno.ENOENT):
            warn(f"{file.parent} cannot be locked ({error.strerror}), so let only one run at a time write there.")
            return descriptor
    os.close(descriptor)
    return None


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(file: Path, descriptor: int) -> None:
        os.close(descriptor)
        with suppress(OSError):  # Windows cannot delete the file if the next holder has already opened it
            file.unlink()

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(file: Path, descriptor: int) -> None:
        with suppress(OSError):
            file.unlink()
        os.close(descriptor)
