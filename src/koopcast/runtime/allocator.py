"""Tells glibc's allocator to keep freed memory for reuse.

By default it returns each large array to the system, and the next array must then be mapped and zeroed again. That
takes about a sixth of the time of a large panel. A program that imports koopcast keeps its own setting.
"""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED_BYTES = 32 * 2**20  # the most that glibc allows
_MOST_IDLE_BYTES = 256 * 2**20


def reuse_freed_memory() -> None:
    if platform.system() == "Linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _MOST_IDLE_BYTES)
