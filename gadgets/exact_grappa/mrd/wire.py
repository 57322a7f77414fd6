"""The ISMRMRD streaming protocol, with every size checked before its bytes are read.

The readers of `gadgetron` and `ismrmrd` trust the sizes, and spin on a dead peer.
"""

import ctypes
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.mrd.acquisition import check_line_size
from exact_grappa.mrd.block import HEAD_BYTES, Block, block_form
from exact_grappa.mrd.images import image_parts
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

CONFIG_NAME, CONFIG_TEXT, HEADER, CLOSE, TEXT, ERROR = 1, 2, 3, 4, 5, 8
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
DEFAULT_MESSAGE_BYTES = 2**31

_NAME_BYTES = 1024
_READ_STEP = 2**22
_READ_AHEAD = 2**21
_LINE_MARK = struct.pack("<H", ACQUISITION)
_MOST_ARRAY_AXES = 64
_PIXELS = {1: "<u2", 2: "<i2", 3: "<u4", 4: "<i4", 5: "<f4", 6: "<f8", 7: "<c8", 8: "<c16"}


class EndOfStreamError(ExactGrappaError):
    """The bytes ended before the close message."""

    def __init__(self, between_messages: bool) -> None:
        where = "without a close message" if between_messages else "in the middle of a message"
        super().__init__(f"the stream was cut short: it ended {where}")
        self.between_messages = between_messages


@dataclass(frozen=True)
class Control:
    """A message that is not data: a configuration, the header, text, an error, or the close."""

    kind: int
    body: bytes = b""

    @property
    def text(self) -> str:
        """The body up to its first NUL."""
        return self.body.partition(b"\0")[0].decode(errors="replace")


Message: TypeAlias = Control | Block | ismrmrd.Acquisition | ismrmrd.Waveform | ismrmrd.Image


def is_close(message: object) -> bool:
    """Say whether a message ends the stream."""
    return isinstance(message, Control) and message.kind == CLOSE


class Readable(Protocol):
    """A binary file, or a connection."""

    def read(self, size: int, /) -> bytes:
        """Return up to `size` bytes, as soon as there are any; none at the end."""
        ...


def _exactly(source: Readable, size: int, first: bool = False) -> bytearray:
    """Read in steps, so that memory follows the bytes that arrive and not the size claimed."""
    data = bytearray()
    while len(data) < size:
        if not (part := source.read(min(size - len(data), _READ_STEP))):
            raise EndOfStreamError(between_messages=first and not data)
        data += part
    return data


def _sized(source: Readable, length_bytes: int, limit: int) -> bytes:
    size = int.from_bytes(_exactly(source, length_bytes), "little")
    check_limit("the size of a text message in bytes", size, min(limit, MAX_XML_BYTES))
    return bytes(_exactly(source, size))


def _payload(source: Readable, size: int, limit: int) -> bytearray:
    check_limit("the size of a message in bytes", size, limit)
    return _exactly(source, size)


def _acquisition(source: Readable, limit: int) -> ismrmrd.Acquisition:
    kind = ismrmrd.AcquisitionHeader
    head = kind.from_buffer_copy(_exactly(source, ctypes.sizeof(kind)))
    coils, samples, axes = head.active_channels, head.number_of_samples, head.trajectory_dimensions
    check_line_size(head)
    check_limit("the number of trajectory dimensions", axes, 16)
    body = _payload(source, 4 * samples * axes + 8 * coils * samples, limit)
    values = np.frombuffer(body, np.float32)
    trajectory = values[: samples * axes].reshape(samples, axes)
    data = values[samples * axes :].view(np.complex64).reshape(coils, samples)
    return ismrmrd.Acquisition(head, data, trajectory)


def _waveform(source: Readable, limit: int) -> ismrmrd.Waveform:
    raw = _exactly(source, ctypes.sizeof(ismrmrd.WaveformHeader))
    head = ismrmrd.WaveformHeader.from_buffer_copy(raw)
    body = _payload(source, 4 * head.channels * head.number_of_samples, limit)
    waveform = ismrmrd.Waveform(bytes(raw))
    waveform.data[:] = np.frombuffer(body, np.uint32).reshape(waveform.data.shape)
    return waveform


def parse_attributes(raw: bytes) -> ismrmrd.Meta:
    """Read the attributes of an image."""
    what = "an image's attribute text"
    if not (text := clean_xml(raw, what)):
        return ismrmrd.Meta()
    if (root := parse_xml(text, what)).tag != "ismrmrdMeta":
        raise ExactGrappaError(f"{what} is not an ismrmrdMeta document")
    found: dict[str, list[str]] = {}
    for entry in root.findall("meta"):
        values = (value.text or "" for value in entry.findall("value"))
        found.setdefault(entry.findtext("name", ""), []).extend(values)
    return ismrmrd.Meta({key: some[0] if len(some) == 1 else some for key, some in found.items()})


def _image(source: Readable, limit: int) -> ismrmrd.Image:
    kind = ismrmrd.ImageHeader
    head = kind.from_buffer_copy(_exactly(source, ctypes.sizeof(kind)))
    if head.data_type not in _PIXELS:
        raise ExactGrappaError(f"an image has the unknown data type {head.data_type}")
    meta = parse_attributes(_sized(source, 8, limit))
    dtype = np.dtype(_PIXELS[head.data_type])
    x, y, z = head.matrix_size
    body = _payload(source, head.channels * z * y * x * dtype.itemsize, limit)
    data = np.frombuffer(body, dtype).reshape(head.channels, z, y, x)
    if dtype == np.int32:
        data = data.astype(np.float64)  # ismrmrd has no type for these, and float64 holds them.
    return ismrmrd.Image(head, meta=meta, data=data)


def _skip_array(source: Readable, limit: int) -> None:
    data_type, _, axes = struct.unpack("<3H", _exactly(source, 6))
    if data_type not in _PIXELS:
        raise ExactGrappaError(f"an array has the unknown data type {data_type}")
    check_limit("the number of an array's axes", axes, _MOST_ARRAY_AXES)
    shape = struct.unpack(f"<{axes}Q", _exactly(source, 8 * axes))
    size = min(math.prod(shape), 2**64) * np.dtype(_PIXELS[data_type]).itemsize
    check_limit("the size of a message in bytes", size, limit)
    for start in range(0, size, _READ_STEP):
        _exactly(source, min(_READ_STEP, size - start))


def read_message(source: Readable, limit: int = DEFAULT_MESSAGE_BYTES) -> Message:
    """Read one message of at most `limit` bytes. Bare arrays before it are passed over."""
    while (kind := int.from_bytes(_exactly(source, 2, first=True), "little")) == ARRAY:
        _skip_array(source, limit)
    if kind == ACQUISITION:
        return _acquisition(source, limit)
    if kind == IMAGE:
        return _image(source, limit)
    if kind == WAVEFORM:
        return _waveform(source, limit)
    if kind == CLOSE:
        return Control(kind)
    if kind == CONFIG_NAME:
        return Control(kind, bytes(_exactly(source, _NAME_BYTES)).partition(b"\0")[0])
    if kind in (CONFIG_TEXT, HEADER, TEXT, ERROR):
        return Control(kind, _sized(source, 8 if kind == ERROR else 4, limit))
    raise ExactGrappaError(f"message type {kind} is not one of the ISMRMRD messages read here")


class Reader:
    """Reads ahead, and so finds the lines that have arrived together."""

    def __init__(self, source: Readable) -> None:
        self._source, self._ahead, self._at = source, b"", 0

    def read(self, size: int, /) -> bytes:
        """Return up to `size` bytes; none at the end."""
        if self._at == len(self._ahead):
            self._ahead, self._at = self._source.read(_READ_AHEAD), 0
        part = self._ahead[self._at : self._at + size]
        self._at += len(part)
        return part

    def message_or_block(self, limit: int = DEFAULT_MESSAGE_BYTES) -> Message:
        """Read one message. A line comes in a block with those like it that are here already."""
        if not isinstance(line := read_message(self, limit), ismrmrd.Acquisition):
            return line
        first, ahead, start = Block.of(line), self._ahead, self._at
        heads, form, body = [first.heads], block_form(first.heads), len(_LINE_MARK) + HEAD_BYTES
        size = body + first.traj.nbytes + first.data.nbytes
        while self._at + size <= len(ahead) and ahead.startswith(_LINE_MARK, self._at):
            if block_form(head := ahead[self._at + len(_LINE_MARK) : self._at + body]) != form:
                break
            heads.append(head)
            self._at += size
        if len(heads) == 1:
            return first
        rest = np.frombuffer(ahead, np.uint8, self._at - start, start).reshape(-1, size)[:, body:]
        traj, data = (
            _joined(own, others)
            for own, others in zip(
                (first.traj, first.data), np.hsplit(rest, [first.traj.nbytes]), strict=True
            )
        )
        return Block(b"".join(heads), data, traj)


def _joined(first: NDArray[Any], rest: NDArray[np.uint8]) -> NDArray[Any]:
    """Return (1, ...) values followed by more of their kind, given as (line, byte)."""
    raw = np.concatenate([first.reshape(1, -1).view(np.uint8), rest])
    return raw.view(first.dtype).reshape(len(raw), *first.shape[1:])


def _block_bytes(block: Block) -> bytes:
    parts: list[Any] = []
    for row, (traj, data) in enumerate(zip(block.traj, block.data, strict=True)):
        head = block.heads[row * HEAD_BYTES : (row + 1) * HEAD_BYTES]
        parts += _LINE_MARK, head, np.ascontiguousarray(traj), np.ascontiguousarray(data)
    return b"".join(parts)


def write_message(write: Callable[[bytes], object], message: Message) -> None:
    """Write one message. `write` must take all the bytes that it is given."""
    if isinstance(message, Block):
        write(_block_bytes(message))
    elif isinstance(message, ismrmrd.Image):
        head, text = image_parts(message)
        write(struct.pack("<H", IMAGE) + head + struct.pack("<Q", len(text)) + text)
        write(message.data.tobytes())
    elif not isinstance(message, Control):
        write(struct.pack("<H", WAVEFORM) if isinstance(message, ismrmrd.Waveform) else _LINE_MARK)
        message.serialize_into(lambda part: write(bytes(part)))
    elif message.kind == CLOSE:
        write(struct.pack("<H", CLOSE))
    elif message.kind == CONFIG_NAME:
        write(struct.pack(f"<H{_NAME_BYTES - 1}sx", CONFIG_NAME, message.body))
    else:
        layout = "<HQ" if message.kind == ERROR else "<HI"
        write(struct.pack(layout, message.kind, len(message.body)) + message.body)
