"""The two calls into glibc's allocator that keep the command's memory low. Both save no time.

glibc gives each thread a pool of its own, and memory that is freed in one pool cannot serve
another. Here one thread reads, others transform and fit, and yet others reconstruct, so much of it
lies idle. Only the command's own process is tuned. A program that imports the package is left as it
is.
"""

import ctypes
import gc
import platform

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
"""The C library of this process if it is glibc, since others have neither call."""
_M_ARENA_MAX = -8
"""The number of the option in glibc's malloc.h. It is the same as MALLOC_ARENA_MAX."""


def share_one_pool() -> None:
    """Make all threads allocate from one pool. Call this before any thread starts.

    On the benchmark's series and 3D scans, the peak memory of `replay` is up to a quarter higher
    without it. The size of a server also wanders by some 15 MiB from one scan to the next.
    """
    if _GLIBC is not None:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Free what a finished scan has left behind, or a server would grow by 40 MiB in 200 scans."""
    # The traceback of a failed scan holds its k-space in reference cycles.
    gc.collect()
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)
