"""When freed memory goes back to the system. Only the command's own process is tuned."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_TEMPORARY = 2**25
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def reuse_temporaries() -> None:
    """Keep what one slab frees for the next. Fresh pages cost more than most sums on them.

    Call before any thread starts.
    """
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_TEMPORARY)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_TEMPORARY)
    _share_one_arena()


def _share_one_arena() -> None:
    """Threads would take turns in up to eight arenas a core, and each keeps tens of MB."""
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)


def prepare_process() -> None:
    """Call before any thread starts, and only in a process that does nothing but serve."""
    gc.freeze()  # Later collections need not look at the modules.
    _share_one_arena()


def release_memory() -> None:
    """Free what tracebacks hold in cycles, and what glibc keeps for later."""
    gc.collect()
    if _GLIBC:
        _GLIBC.malloc_trim(0)
