"""Write an HDF5 file so that a full disk is an error, and not a crash.

After a failed write, HDF5 cannot close its file, and it ends the process with a segmentation fault
when it tries again. So HDF5 is given a file object whose writes always seem to succeed. The real
failure is raised once HDF5 has returned. Raw scans, results and large MATLAB files go through here.
"""

import io
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

Edit = Callable[[h5py.File], None]
"""A function that adds something to an open HDF5 file."""

CHUNK_BYTES = 2**19
"""The size up to which small images share a chunk, and the size of each dataset's chunk cache.
Rows are only appended, so one chunk is all that the cache needs. HDF5 2 would keep 8 MiB."""


class _ForgivingFile(io.RawIOBase):
    """A new file whose methods raise no OSError.

    After a failure, writes are kept in memory, since HDF5 may read them back before it returns.

    Attributes:
        failure: The first error of the real file, or None.
    """

    def __init__(self, path: Path) -> None:
        self.failure: OSError | None = None
        self._file = path.open("w+b", buffering=0)
        self._position = 0
        self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []
        """The offset and the data of each write that did not reach the disk, in order."""

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self.failure is None:
                self.failure = OSError(error.errno, error.strerror, self._file.name)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        data = bytearray(len(buffer))
        with self._recording_failure():
            self._file.seek(start)
            self._file.readinto(data)
        for offset, unwritten in self._unwritten:
            # Where the two overlap, what is in memory is newer than what is on the disk.
            low = max(start, offset)
            high = min(start + len(data), offset + len(unwritten))
            if low < high:
                data[low - start : high - start] = unwritten[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = data
        self._position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        written = 0
        with self._recording_failure():
            self._file.seek(self._position)
            while written < len(data) and self.failure is None:
                written += self._file.write(data[written:])
        if written < len(data):
            self._unwritten.append((self._position, bytes(data)))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._recording_failure():
            self._file.truncate(self._size)
        return self._size

    def close(self) -> None:
        with self._recording_failure():  # A network file system may tell of a full disk only now.
            self._file.close()


@contextmanager
def hdf5_output(path: Path, user_block: int | None = None) -> Iterator[Callable[[Edit], None]]:
    """Create an HDF5 file, and give a function that applies an `Edit` to it.

    The function raises OSError if the disk refused the edit. After each edit the file is whole, so
    it can be read even if the process is killed.

    Args:
        path: The file to create.
        user_block: The number of bytes to leave free at the file's start, for another header.
    """
    file: h5py.File | None = None

    def edit_and_flush(edit: Edit) -> None:
        nonlocal file
        if file is None:
            file = h5py.File(stream, "w", userblock_size=user_block, rdcc_nbytes=CHUNK_BYTES)
        edit(file)
        file.flush()

    def close() -> None:
        if file is not None:
            file.close()

    def apply(edit: Edit) -> None:
        if not stream.failure:
            hdf5_thread.submit(edit_and_flush, edit).result()
        if stream.failure:
            raise stream.failure

    # HDF5 gets a thread of its own. In the main thread, Ctrl-C could be raised inside one of the
    # stream's methods, and HDF5 would see a failed write after all.
    with _ForgivingFile(path) as stream, ThreadPoolExecutor(1, "hdf5") as hdf5_thread:
        try:
            yield apply
        finally:
            hdf5_thread.submit(close).result()
    if stream.failure:
        raise stream.failure
