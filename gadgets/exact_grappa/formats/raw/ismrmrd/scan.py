"""Read an ISMRMRD scan from an HDF5 file or a stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import ismrmrd

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.foreign import SIGNATURE_BYTES, refuse_foreign
from exact_grappa.formats.raw.ismrmrd.hdf5_table import read_blocks
from exact_grappa.formats.raw.ismrmrd.scan_groups import MeasurementGroup, find_scan
from exact_grappa.mrd import flags, wire
from exact_grappa.mrd.block import Message, singly
from exact_grappa.mrd.header import ScanHeader, parse_header
from exact_grappa.mrd.prescan import Prescan

_HDF5_FAULTS = (OSError, RuntimeError, KeyError, TypeError, ValueError, IndexError, AttributeError)

Contents = tuple[ScanHeader, Iterator[Message], int | None]
"""A scan's header, its messages, and their number where the file says."""


@contextmanager
def reading_hdf5(path: Path) -> Iterator[None]:
    """Turn the many errors of a damaged HDF5 file into one that names it."""
    try:
        yield
    except ExactGrappaError:
        raise
    except _HDF5_FAULTS as error:
        raise ExactGrappaError(
            f"{quoted(path, 300)} is cut short, damaged or not ISMRMRD: {quoted(error, 200)}"
        ) from error


def _noise_lines(noise: MeasurementGroup, scan: ScanHeader) -> Iterator[ismrmrd.Acquisition]:
    """Yield another measurement's noise lines as the scan's own, with the coils in its order."""
    prescan = Prescan.read(noise.header, singly(read_blocks(noise.table)))
    if not scan.coil_labels or scan.coil_labels == noise.header.coil_labels:
        yield from prescan.acquisitions
        return
    channels, order = prescan.channels(scan, len(scan.coil_labels))
    for line in prescan.acquisitions:
        if line.active_channels == channels:
            head = line.getHead()
            head.active_channels = len(order)
            yield ismrmrd.Acquisition(head, line.data[order], line.traj)


def _hdf5_messages(
    path: Path, scan: MeasurementGroup, noise: MeasurementGroup | None
) -> Iterator[Message]:
    with reading_hdf5(path):
        blocks = read_blocks(scan.table)
        if noise:
            yield from _noise_lines(noise, scan.header)
            blocks = (block for block in blocks if not block.head().flags & flags.NOISE)
        yield from blocks
        for record in scan.group.get("waveforms", ()):
            head = record["head"]
            fields = {name: head[name].item() for name in head.dtype.names}
            samples = record["data"].reshape(head["channels"], head["number_of_samples"])
            yield ismrmrd.Waveform.from_array(samples, **fields)


def read_hdf5(path: Path, file: h5py.File) -> Contents | None:
    """Begin to read an open HDF5 file. None if it holds no ISMRMRD scan."""
    with reading_hdf5(path):
        found, noise = find_scan(file)
        if found is None:
            return None
        header, count = found.header, len(found.table) + len(found.group.get("waveforms", ()))
    if noise:  # Its lines become the scan's own, so nothing is left to look for.
        header = replace(header, noise_ids=())
    return header, _hdf5_messages(path, found, noise), count


class _Opening:
    """Reads a stream, and keeps its first bytes, which tell another format."""

    def __init__(self, source: wire.Readable) -> None:
        self._source, self._start = source, b""

    def read(self, size: int, /) -> bytes:
        part = self._source.read(size)
        self._start += part[: SIGNATURE_BYTES - len(self._start)]
        return part

    def signature(self) -> bytes:
        self.read(SIGNATURE_BYTES - len(self._start))
        return self._start


def read_stream(source: wire.Readable, name: str, otherwise: str, file_name: str = "") -> Contents:
    """Begin to read a stream. `otherwise` says what the source is if it is no stream."""
    opening = _Opening(source)
    try:
        while isinstance(message := wire.read_message(opening), wire.Control):
            if message.kind in (wire.HEADER, wire.CLOSE):
                break
    except ExactGrappaError as error:
        refuse_foreign(name, file_name, opening.signature(), [])
        raise ExactGrappaError(f"{name} {otherwise} ({error})") from None
    if not isinstance(message, wire.Control) or message.kind != wire.HEADER:
        refuse_foreign(name, file_name, opening.signature(), [])
        raise ExactGrappaError(f"{name} is an ISMRMRD stream without a header")

    def messages() -> Iterator[Message]:
        reader = wire.Reader(source)
        while not wire.is_close(item := reader.message_or_block()):
            if isinstance(item, Message):
                yield item
            elif isinstance(item, wire.Control) and item.kind == wire.HEADER:
                raise ExactGrappaError(f"{name} has a second header; keep one scan in each stream")
            elif isinstance(item, wire.Control) and item.kind == wire.ERROR:
                raise ExactGrappaError(f"{name} ends with its writer's error: {quoted(item.text)}")

    return parse_header(message.body), messages(), None
