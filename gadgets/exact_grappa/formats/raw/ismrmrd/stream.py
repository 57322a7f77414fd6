"""Read a raw scan from an ISMRMRD stream in a file, a pipe or standard input.

The bytes are those that a scanner would send to a server, and `mrd.wire` decodes them. A stream has
no signature. So this reader is tried last, and it is the one that refuses a file of unknown format.
"""

from collections.abc import Iterator

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.foreign import SIGNATURE_BYTES, refuse_foreign
from exact_grappa.mrd import wire
from exact_grappa.mrd.block import ScanMessage
from exact_grappa.mrd.header import parse_header


class _SignatureRecorder:
    """Passes reads on and keeps the first bytes, since a pipe cannot be rewound to look at them."""

    def __init__(self, source: wire.Readable) -> None:
        self._source = source
        self._start = b""

    def read(self, size: int, /) -> bytes:
        part = bytes(self._source.read(size))
        self._start += part[: SIGNATURE_BYTES - len(self._start)]
        return part

    def signature(self) -> bytes:
        """Return the source's first bytes, reading on if too few have been read."""
        self.read(SIGNATURE_BYTES - len(self._start))
        return self._start


def read_stream(source: wire.Readable, label: str, complaint: str, file_name: str = "") -> Scan:
    """Read a stream up to its header, and return the scan that follows.

    Args:
        source: The stream, which must stay open while the scan is read.
        label: What error messages call the source.
        complaint: How the error continues after `label`, if the source is neither a stream nor of
            another format that is recognised.
        file_name: The name of the file, if there is one. It helps to recognise another format.
    """
    recorder = _SignatureRecorder(source)
    try:
        xml = _read_header_xml(recorder)
    except ExactGrappaError as error:
        refuse_foreign(label, file_name=file_name, start=recorder.signature())
        raise ExactGrappaError(f"{label} {complaint} ({error})") from None
    if xml is None:
        refuse_foreign(label, file_name=file_name, start=recorder.signature())
        raise ExactGrappaError(f"{label} is an ISMRMRD stream without a header")
    return Scan(parse_header(xml), _messages(source, label), count=None)


def _read_header_xml(source: wire.Readable) -> bytes | None:
    """Skip any configuration or text. Return None if data or the close come before a header."""
    while True:
        message = wire.read_message(source)
        if not isinstance(message, wire.Control) or message.kind == wire.CLOSE:
            return None
        if message.kind == wire.HEADER:
            return message.body


def _messages(source: wire.Readable, label: str) -> Iterator[ScanMessage]:
    """Yield the lines and waveforms up to the close message. Images and text are passed over."""
    reader = wire.BlockReader(source)
    while True:
        message = reader.message_or_block()
        if isinstance(message, ScanMessage):
            yield message
        elif isinstance(message, wire.Control):
            if message.kind == wire.CLOSE:
                return
            if message.kind == wire.HEADER:
                raise ExactGrappaError(f"{label} has a second header; keep one scan in each stream")
            if message.kind == wire.ERROR:
                raise ExactGrappaError(
                    f"{label} ends with its writer's error: {quoted(message.text)}"
                )
