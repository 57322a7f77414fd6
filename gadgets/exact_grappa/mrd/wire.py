"""The ISMRMRD streaming protocol, which scanners, clients, Gadgetron and stream files all speak.

A stream is a series of messages. Each has a two-byte ID, and then a body whose layout depends on
that ID. All numbers are little-endian. A scan is sent as a configuration, the XML header, the
acquisitions and a close message. Images and text travel back in the same way.

Every size is checked here before its bytes are read. The readers of the packages `gadgetron` and
`ismrmrd` are not used, because they trust the sizes, and spin on a dead peer.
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

# The protocol's message IDs.
CONFIG_NAME = 1  # The file name of a chain that the server has.
CONFIG_TEXT = 2  # The XML of a chain.
HEADER = 3
CLOSE = 4
TEXT = 5  # A line of the server's log, or a client's JSON parameters.
ERROR = 8
ACQUISITION = 1008
IMAGE = 1022
WAVEFORM = 1026
ARRAY = 1030  # A bare array. Nothing here uses one, so it is skipped.

DEFAULT_MESSAGE_BYTES = 2**31
"""The largest body that is accepted by default. It is a complex64 image of the largest matrix."""

_ID_BYTES = 2
_ACQUISITION_ID = ACQUISITION.to_bytes(_ID_BYTES, "little")
_CONFIG_NAME_BYTES = 1024
"""The protocol pads a chain's name with NULs to this size."""
_TEXT_LENGTH_BYTES = {CONFIG_TEXT: 4, HEADER: 4, TEXT: 4, ERROR: 8}
"""The messages that are a length and a text, and the size that the protocol gives the length."""
_ATTRIBUTES_LENGTH_BYTES = 8
"""The size of the length before an image's attribute text."""
_DATA_TYPES = {1: "<u2", 2: "<i2", 3: "<u4", 4: "<i4", 5: "<f4", 6: "<f8", 7: "<c8", 8: "<c16"}
"""NumPy's type for each of ISMRMRD's codes for the elements of an image or an array."""

_READ_STEP_BYTES = 2**22
"""The most that one read asks for, and so the most memory that a false size can take up."""
_READ_AHEAD_BYTES = 2**21
"""What a `BlockReader` asks for at once. More would give longer blocks, and take more memory."""
_MOST_TRAJECTORY_COLUMNS = 16
"""Real trajectories have a few columns, so more are taken for damage."""
_MOST_ARRAY_AXES = 64
"""NumPy 2 allows as many. More are taken for damage."""


class EndOfStreamError(ExactGrappaError):
    """The bytes ended before the close message.

    Attributes:
        between_messages: Whether the last message was whole.
    """

    def __init__(self, between_messages: bool) -> None:
        where = "without a close message" if between_messages else "in the middle of a message"
        super().__init__(f"the stream was cut short: it ended {where}")
        self.between_messages = between_messages


class UnknownMessageError(ExactGrappaError):
    """A message has an ID that is not read here, so the stream cannot be followed any further."""


@dataclass(frozen=True)
class Control:
    """A message that is not data: a configuration, the header, text, an error, or the close.

    Attributes:
        kind: The message's ID, such as `HEADER`.
        body: The content, without the length that precedes it on the wire.
    """

    kind: int
    body: bytes = b""

    @property
    def text(self) -> str:
        """The body up to its first NUL, decoded as UTF-8."""
        return _before_nul(self.body).decode(errors="replace")


Message: TypeAlias = Control | Block | ismrmrd.Acquisition | ismrmrd.Waveform | ismrmrd.Image
"""Anything that a stream carries. A `Block` stands for several acquisition messages in a row."""


class Readable(Protocol):
    """A binary file, or a connection."""

    def read(self, size: int, /) -> bytes | memoryview:
        """Return up to `size` bytes as soon as there are any, and no bytes at the end."""
        ...


def is_close(message: object) -> bool:
    """Say whether a message ends the stream."""
    return isinstance(message, Control) and message.kind == CLOSE


def read_message(source: Readable, limit: int = DEFAULT_MESSAGE_BYTES) -> Message:
    """Read the next message that is not a bare array. A line comes singly, never in a `Block`.

    Args:
        source: The stream, at the start of a message.
        limit: The largest body that is accepted, in bytes.

    Raises:
        EndOfStreamError: The stream ended first.
        ExactGrappaError: The message is unknown, damaged or too large.
    """
    kind = _read_id(source)
    while kind == ARRAY:
        _skip_array(source, limit)
        kind = _read_id(source)
    if kind == ACQUISITION:
        return _read_acquisition(source, limit)
    if kind == IMAGE:
        return _read_image(source, limit)
    if kind == WAVEFORM:
        return _read_waveform(source, limit)
    if kind == CLOSE:
        return Control(kind)
    if kind == CONFIG_NAME:
        return Control(kind, _before_nul(bytes(_read_exactly(source, _CONFIG_NAME_BYTES))))
    if kind in _TEXT_LENGTH_BYTES:
        return Control(kind, _read_text(source, _TEXT_LENGTH_BYTES[kind], limit))
    raise UnknownMessageError(f"message type {kind} is not one of the ISMRMRD messages read here")


def _before_nul(raw: bytes) -> bytes:
    text, _, _ = raw.partition(b"\0")
    return text


def _read_exactly(source: Readable, size: int, starts_message: bool = False) -> bytearray:
    """Read in steps, so that memory follows the bytes that arrive and not the size claimed."""
    data = bytearray()
    while len(data) < size:
        part = source.read(min(size - len(data), _READ_STEP_BYTES))
        if not part:
            raise EndOfStreamError(between_messages=starts_message and not data)
        data += part
    return data


def _read_id(source: Readable) -> int:
    return int.from_bytes(_read_exactly(source, _ID_BYTES, starts_message=True), "little")


def _read_text(source: Readable, length_bytes: int, limit: int) -> bytes:
    size = int.from_bytes(_read_exactly(source, length_bytes), "little")
    check_limit("the size of a text message in bytes", size, min(limit, MAX_XML_BYTES))
    return bytes(_read_exactly(source, size))


def _read_body(source: Readable, size: int, limit: int) -> bytearray:
    check_limit("the size of a message in bytes", size, limit)
    return _read_exactly(source, size)


def _read_acquisition(source: Readable, limit: int) -> ismrmrd.Acquisition:
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(_read_exactly(source, HEAD_BYTES))
    check_line_size(head)
    coils, samples = head.active_channels, head.number_of_samples
    columns = head.trajectory_dimensions
    check_limit("the number of trajectory dimensions", columns, _MOST_TRAJECTORY_COLUMNS)
    traj_floats, data_floats = samples * columns, 2 * coils * samples
    floats = np.frombuffer(_read_body(source, 4 * (traj_floats + data_floats), limit), np.float32)
    trajectory = floats[:traj_floats].reshape(samples, columns)
    data = floats[traj_floats:].view(np.complex64).reshape(coils, samples)
    return ismrmrd.Acquisition(head, data, trajectory)


def _read_waveform(source: Readable, limit: int) -> ismrmrd.Waveform:
    raw_head = _read_exactly(source, ctypes.sizeof(ismrmrd.WaveformHeader))
    head = ismrmrd.WaveformHeader.from_buffer_copy(raw_head)
    body = _read_body(source, 4 * head.channels * head.number_of_samples, limit)
    waveform = ismrmrd.Waveform(bytes(raw_head))
    waveform.data[:] = np.frombuffer(body, np.uint32).reshape(waveform.data.shape)
    return waveform


def _read_image(source: Readable, limit: int) -> ismrmrd.Image:
    raw_head = _read_exactly(source, ctypes.sizeof(ismrmrd.ImageHeader))
    head = ismrmrd.ImageHeader.from_buffer_copy(raw_head)
    if head.data_type not in _DATA_TYPES:
        raise ExactGrappaError(f"an image has the unknown data type {head.data_type}")
    meta = parse_attributes(_read_text(source, _ATTRIBUTES_LENGTH_BYTES, limit))
    dtype = np.dtype(_DATA_TYPES[head.data_type])
    x, y, z = head.matrix_size
    body = _read_body(source, head.channels * z * y * x * dtype.itemsize, limit)
    data = np.frombuffer(body, dtype).reshape(head.channels, z, y, x)
    if dtype == np.int32:
        data = data.astype(np.float64)  # ismrmrd has no type for these, and float64 holds them.
    return ismrmrd.Image(head, meta=meta, data=data)


def parse_attributes(raw: bytes) -> ismrmrd.Meta:
    """Read the XML of an image's attributes. A name with one value gives a string, not a list."""
    what = "an image's attribute text"
    text = clean_xml(raw, what)
    if not text:
        return ismrmrd.Meta()
    root = parse_xml(text, what)
    if root.tag != "ismrmrdMeta":
        raise ExactGrappaError(f"{what} is not an ismrmrdMeta document")
    values_by_name: dict[str, list[str]] = {}
    for entry in root.findall("meta"):
        values = values_by_name.setdefault(entry.findtext("name", ""), [])
        values.extend("" if value.text is None else value.text for value in entry.findall("value"))
    return ismrmrd.Meta(
        {name: values[0] if len(values) == 1 else values for name, values in values_by_name.items()}
    )


def _skip_array(source: Readable, limit: int) -> None:
    data_type, _version, axes = struct.unpack("<3H", _read_exactly(source, 6))
    if data_type not in _DATA_TYPES:
        raise ExactGrappaError(f"an array has the unknown data type {data_type}")
    check_limit("the number of an array's axes", axes, _MOST_ARRAY_AXES)
    shape = struct.unpack(f"<{axes}Q", _read_exactly(source, 8 * axes))
    elements = min(math.prod(shape), 2**64)  # The error message formats the size as a float.
    size = elements * np.dtype(_DATA_TYPES[data_type]).itemsize
    check_limit("the size of a message in bytes", size, limit)
    for start in range(0, size, _READ_STEP_BYTES):
        _read_exactly(source, min(_READ_STEP_BYTES, size - start))


class BlockReader:
    """A buffered `Readable` that joins the lines that have arrived together into blocks.

    It never waits for more lines to fill a block, so a slow scanner's lines are not delayed.
    """

    def __init__(self, source: Readable) -> None:
        self._source = source
        self._buffer = b""
        self._position = 0
        """The first byte of the buffer that has not been handed out."""

    def read(self, size: int, /) -> memoryview:
        """Return up to `size` bytes as soon as there are any, and no bytes at the end."""
        if self._position == len(self._buffer):
            self._buffer = bytes(self._source.read(_READ_AHEAD_BYTES))
            self._position = 0
        part = memoryview(self._buffer)[self._position : self._position + size]
        self._position += len(part)
        return part

    def message_or_block(self, limit: int = DEFAULT_MESSAGE_BYTES) -> Message:
        """Read as `read_message` does, but give a line in a block with its buffered successors."""
        message = read_message(self, limit)
        if not isinstance(message, ismrmrd.Acquisition):
            return message
        first = Block.of(message)
        traj_offset = _ID_BYTES + HEAD_BYTES
        data_offset = traj_offset + first.traj.nbytes
        message_bytes = data_offset + first.data.nbytes
        heads = self._buffered_heads(block_form(first.heads), message_bytes)
        if not heads:
            return first
        successors = np.frombuffer(
            self._buffer, np.uint8, count=len(heads) * message_bytes, offset=self._position
        ).reshape(len(heads), message_bytes)
        self._position += successors.size
        return Block(
            heads=b"".join([first.heads, *heads]),
            data=_appended(first.data, successors[:, data_offset:]),
            traj=_appended(first.traj, successors[:, traj_offset:data_offset]),
        )

    def _buffered_heads(self, form: int, message_bytes: int) -> list[bytes]:
        """Return the headers of the next lines that are whole in the buffer, and have this form.

        The form includes the sizes, so these lines pass the checks that the block's first has.
        """
        buffer, heads = self._buffer, []
        for start in range(self._position, len(buffer) - message_bytes + 1, message_bytes):
            if not buffer.startswith(_ACQUISITION_ID, start):
                break
            head = buffer[start + _ID_BYTES : start + _ID_BYTES + HEAD_BYTES]
            if block_form(head) != form:
                break
            heads.append(head)
        return heads


def _appended(first: NDArray[Any], successors: NDArray[np.uint8]) -> NDArray[Any]:
    """Return one line's values, (1, ...), followed by more lines that are given as (line, byte)."""
    raw = np.concatenate([first.reshape(1, -1).view(np.uint8), successors])
    return raw.view(first.dtype).reshape(len(raw), *first.shape[1:])


def write_message(write: Callable[[bytes | memoryview], object], message: Message) -> None:
    """Write one message, or one for each line of a block.

    Args:
        write: Takes the bytes, perhaps in several parts. It must take the whole of each part.
        message: What to write.
    """
    if isinstance(message, Block):
        write(_block_bytes(message))
    elif isinstance(message, ismrmrd.Image):
        head, attributes = image_parts(message)
        write(struct.pack("<H", IMAGE) + head + struct.pack("<Q", len(attributes)) + attributes)
        write(np.ascontiguousarray(message.data).reshape(-1).view(np.uint8).data)
    elif isinstance(message, Control):
        write(_control_bytes(message))
    else:
        write(struct.pack("<H", WAVEFORM if isinstance(message, ismrmrd.Waveform) else ACQUISITION))
        message.serialize_into(lambda part: write(bytes(part)))


def _block_bytes(block: Block) -> bytes:
    parts: list[Any] = []
    for row, (traj, data) in enumerate(zip(block.traj, block.data, strict=True)):
        head = block.heads[row * HEAD_BYTES : (row + 1) * HEAD_BYTES]
        parts += [_ACQUISITION_ID, head, np.ascontiguousarray(traj), np.ascontiguousarray(data)]
    return b"".join(parts)


def _control_bytes(message: Control) -> bytes:
    kind = struct.pack("<H", message.kind)
    if message.kind == CLOSE:
        return kind
    if message.kind == CONFIG_NAME:
        name = message.body[: _CONFIG_NAME_BYTES - 1]  # At least one NUL must follow.
        return kind + name.ljust(_CONFIG_NAME_BYTES, b"\0")
    length = len(message.body).to_bytes(_TEXT_LENGTH_BYTES[message.kind], "little")
    return kind + length + message.body
