"""Keep what a client sent as an ISMRMRD file, for `serve --save-raw`.

The copy is written as the messages arrive, before any gadget sees them, so a scan that fails can be
replayed later. In turn, a failure to write the copy never fails the scan.
"""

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
from exact_grappa.mrd.block import one_by_one
from exact_grappa.mrd.safe_xml import clean_xml


def _storable(header: bytes) -> bytes:
    """Return a header, broken or not, without the NULs that an HDF5 string cannot hold."""
    trimmed = header.rstrip(b"\0")
    if b"\0" in trimmed:  # UTF-16, most likely.
        return clean_xml(header, "the header").replace("\0", "").encode(errors="replace")
    return trimmed


class RawCopy:
    """One connection's file. Nothing that the client sent has a part in its name.

    The file is made when the first data arrive, and its name ends in `.partial` until `close`.

    Attributes:
        fault: Why the copy could not be written, or empty while all is well.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}.h5"
        self._partial = self._path.with_suffix(".h5.partial")
        self._header: bytes | None = None
        self._append: Callable[[Any], None] | None = None
        self._file = ExitStack()
        self.fault = ""

    def add(self, message: wire.Message) -> None:
        """Take any message; the header, acquisitions and waveforms are kept."""
        if isinstance(message, wire.Control):
            if message.kind == wire.HEADER and self._header is None:
                self._header = _storable(message.body)
            return
        if self.fault or self._header is None or isinstance(message, ismrmrd.Image):
            return
        try:
            if self._append is None:
                self._append = self._file.enter_context(scan_writer(self._partial, self._header))
            for line_or_waveform in one_by_one([message]):
                self._append(line_or_waveform)
        except Exception as error:  # h5py raises many kinds.
            self._abandon(error)

    def _abandon(self, error: Exception) -> None:
        """Delete the file at once, since what a full disk has cut short cannot be read."""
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
