"""Keep what a client sent as an ISMRMRD file, whatever becomes of its scan."""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import ismrmrd

from exact_grappa.common.errors import describe
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.mrd import wire
from exact_grappa.mrd.block import singly
from exact_grappa.mrd.safe_xml import clean_xml


def _storable(header: bytes) -> bytes:
    """Return a header, broken or not, without the NULs that an HDF5 string cannot hold."""
    if b"\0" in (trimmed := header.rstrip(b"\0")):  # UTF-16, most likely.
        return clean_xml(header, "the header").replace("\0", "").encode(errors="replace")
    return trimmed


class RawCopy:
    """One connection's file. Nothing that the client sent has a part in its name."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}.h5"
        self._partial = self._path.with_suffix(".h5.partial")
        self._header: bytes | None = None
        self._append: Callable[[Any], None] | None = None
        self._file = ExitStack()
        self.fault = ""
        """Why there is no copy. A full disk must not cost the scan its images too."""

    def add(self, message: wire.Message) -> None:
        """Take any message; the header, acquisitions and waveforms are kept."""
        if isinstance(message, wire.Control):
            if message.kind == wire.HEADER and self._header is None:
                self._header = _storable(message.body)
        elif not (self.fault or self._header is None or isinstance(message, ismrmrd.Image)):
            try:
                if self._append is None:
                    self._append = self._file.enter_context(
                        scan_writer(self._partial, self._header)
                    )
                for each in singly([message]):
                    self._append(each)
            except Exception as error:  # h5py has many kinds.
                self._abandon(error)

    def _abandon(self, error: Exception) -> None:
        """Give the room back at once: what a full disk has cut short cannot be read."""
        # The client hears this, and need not know the server's paths.
        self.fault = getattr(error, "strerror", None) or describe(error)
        with suppress(Exception):
            self._file.close()
        with suppress(OSError):
            self._partial.unlink()

    def close(self) -> Path | None:
        """Finish the file. Return its path, unless no data came or it could not be written."""
        try:
            self._file.close()
            if self._append and not self.fault:
                return self._partial.rename(self._path)
        except Exception as error:
            self._abandon(error)
        return None
