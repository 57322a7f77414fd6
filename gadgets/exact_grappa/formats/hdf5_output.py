"""Write an HDF5 file that a full disk cannot turn into a crash.

After a failed write HDF5 cannot close its file, and it ends the process with a segmentation fault
when it tries again. So it never sees one: the failure is raised once HDF5 has returned.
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

CHUNK_BYTES = 2**19
"""Also each dataset's cache: rows are only appended, and HDF5 2 would keep the last 8 MiB."""


class _ForgivingFile(io.RawIOBase):
    """A new file that keeps its first failure, and later writes in memory, to be read back."""

    def __init__(self, path: Path) -> None:
        self.failure: OSError | None = None
        self._file = path.open("w+b", buffering=0)
        self._position = self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or OSError(error.errno, error.strerror, self._file.name)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, data = self._position, bytearray(len(buffer))
        with self._forgiving():
            self._file.seek(start)
            self._file.readinto(data)
        for offset, part in self._unwritten:
            first, last = max(start, offset), min(start + len(data), offset + len(part))
            if first < last:
                data[first - start : last - start] = part[first - offset : last - offset]
        memoryview(buffer).cast("B")[:] = data
        self._position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        rest = data = memoryview(buffer).cast("B")
        with self._forgiving():
            self._file.seek(self._position)
            while rest and not self.failure:
                rest = rest[self._file.write(rest) :]
        if rest:
            self._unwritten.append((self._position, bytes(data)))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._forgiving():
            self._file.truncate(self._size)
        return self._size

    def close(self) -> None:
        with self._forgiving():  # A network file system may tell of a full disk only now.
            self._file.close()


@contextmanager
def hdf5_output(path: Path, user_block: int | None = None) -> Iterator[Callable[[Edit], None]]:
    """Give a function that applies an edit to a new file, and raises OSError if the disk refused.

    After each edit the file is whole, should the process be killed. A `user_block` is that many
    bytes left free at its start.
    """
    opened: list[h5py.File] = []

    def run(edit: Edit) -> None:
        if not opened:
            opened.append(
                h5py.File(stream, "w", userblock_size=user_block, rdcc_nbytes=CHUNK_BYTES)
            )
        edit(opened[0])
        opened[0].flush()

    def apply(edit: Edit) -> None:
        if not stream.failure:
            thread.submit(run, edit).result()
        if stream.failure:
            raise stream.failure

    # In the main thread, Ctrl-C could be raised inside a write, and so fail it after all.
    with _ForgivingFile(path) as stream, ThreadPoolExecutor(1, "hdf5") as thread:
        try:
            yield apply
        finally:
            thread.submit(lambda: opened and opened[0].close()).result()
    if stream.failure:
        raise stream.failure
