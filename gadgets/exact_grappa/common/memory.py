"""Hand freed memory back to the system between the scans of a long-running server.

This is the package's only call into the C allocator, and only `serve` and `listen` use it. It is
here because a server grows without it. The test of 200 scans in
tests/hosts/network/test_server_process.py fails if either step of `release_memory` is left out.
"""

import ctypes
import gc
import platform

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
"""The C library of this process if it is glibc, since others have no `malloc_trim`."""


def release_memory() -> None:
    """Free what a finished scan has left behind."""
    # The traceback of a failed scan holds its k-space in reference cycles.
    gc.collect()
    if _GLIBC is not None:
        # glibc keeps freed pages for later use, in a separate pool for each of several threads.
        _GLIBC.malloc_trim(0)
