"""Pack calibrated volumes into ISMRMRD images, which are all that Gadgetron can fan out.

Within one process, `calibrate` hands each `CalibratedVolume` to the next gadgets by reference.
Under Gadgetron every gadget is a process, so a `Packer` sends the volume and an `Unpacker` rebuilds
it. The images between them are called carriers.

A volume travels as one run of bytes, which is cut into pieces: the length of its description, that
description in JSON, and then its arrays. Every message takes time in Gadgetron and in each gadget,
so a small volume is a single carrier. In the description, numbers, text and lists stand for
themselves, and any other value is one of these objects:

    {"array": dtype, "shape": shape}     an array, whose bytes follow the description
    {"head": hex}                        an ISMRMRD image header
    {"tuple": [...]}, {"mapping": {...}}
    {"record": class, "fields": {...}}   a dataclass; one that volumes share also has a "key"
    {"known": key}                       a shared dataclass that an earlier volume brought

So models, weights and combinations travel only once. The receiver sees the same objects again, and
reuses what it has computed from them.
"""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any
from weakref import WeakKeyDictionary

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_COILS, MAX_PLANE_LINES, check_limit, check_matrix
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.coils.sum_of_squares import SumOfSquares
from exact_grappa.core.coils.walsh import WalshCombination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.multiband.slice_group import Blips
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd.images import PREFIX, Template
from exact_grappa.version import VERSION

PIECE_BYTES = 2**22
"""The most of a volume that one carrier holds. It bounds the memory of each copy on the way."""
_ROW_BYTES = 1024
"""A carrier's bytes form rows of this length, since no axis of an image may exceed 65,535."""
_ALIGNMENT = 16
"""Each array starts at a multiple of so many bytes, so that it can be used where it arrives."""
_LENGTH_TYPE = np.dtype("<u8")
"""The type of the number with which a volume starts: the length of its description in bytes."""
_MARK = PREFIX + "Carrier"
"""The attribute that marks a carrier. Its value is the sender's version."""
_COMBINATIONS = (WalshCombination, VoxelCombination, SumOfSquares)
_SHARED = (Model, Links, Correlation, CollapsedVolume, *_COMBINATIONS)
"""The classes whose objects several volumes share, and which are sent only once."""
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*_SHARED, Axis, Grid, Sampling, Lines, Blips, Template, CalibratedVolume)
}
"""The only classes that a description can make the receiver build."""
_SIGNS_OF_DAMAGE = (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError)
"""What a damaged description can raise while it is read and built."""


_Bytes = NDArray[np.uint8]


def _pieces(arrays: Iterable[NDArray[Any]]) -> Iterator[list[_Bytes]]:
    """Cut the aligned bytes of arrays into pieces. Yield each piece as the parts that form it."""
    parts: list[_Bytes] = []
    room = PIECE_BYTES
    for array in arrays:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for rest in (data, np.zeros(-len(data) % _ALIGNMENT, np.uint8)):
            while len(rest):
                parts.append(rest[:room])
                rest = rest[room:]
                room -= len(parts[-1])
                if not room:
                    yield parts
                    parts, room = [], PIECE_BYTES
    if parts:
        yield parts


def _carrier(parts: list[_Bytes], number: int) -> ismrmrd.Image:
    """Return bytes as a uint16 image, padded with zeros. `number` counts the scan's carriers."""
    padding = np.zeros(-sum(map(len, parts)) % _ROW_BYTES, np.uint8)
    pixels = np.concatenate([*parts, padding]).view(np.uint16).reshape(1, 1, -1, _ROW_BYTES // 2)
    head = ismrmrd.ImageHeader(version=1, image_index=number % 2**16)
    return ismrmrd.Image(head, meta=ismrmrd.Meta({_MARK: VERSION}), data=pixels)


class Packer:
    """Turns the calibrated volumes of one scan into carriers."""

    def __init__(self) -> None:
        self._sent: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        """The key of each shared object that has been sent, and is still in use."""
        self._keys = itertools.count()
        self._numbers = itertools.count()

    def _describe(self, value: Any, arrays: list[NDArray[Any]]) -> object:
        """Return a value's description for JSON, and append the arrays within it to `arrays`."""
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": value.dtype.str, "shape": value.shape}
        if isinstance(value, ismrmrd.ImageHeader):
            return {"head": bytes(value).hex()}
        if isinstance(value, list | tuple):
            items = [self._describe(item, arrays) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping):
            return {"mapping": {name: self._describe(item, arrays) for name, item in value.items()}}
        record: dict[str, object] = {}
        if isinstance(value, _SHARED):
            if value in self._sent:
                return {"known": self._sent[value]}
            self._sent[value] = next(self._keys)
            record["key"] = self._sent[value]
        record["record"] = type(value).__name__
        record["fields"] = {
            field.name: self._describe(getattr(value, field.name), arrays)
            for field in fields(value)
        }
        return record

    def pack(self, volume: CalibratedVolume) -> Iterator[ismrmrd.Image]:
        """Yield a volume's carriers, which must all arrive, in order."""
        arrays: list[NDArray[Any]] = []
        described = self._describe(volume, arrays)
        # What `calibrate` has let go of can never come again, so the receiver lets go of it too.
        text = json.dumps({"volume": described, "keep": list(self._sent.values())})
        description = np.frombuffer(text.encode(), np.uint8)
        for parts in _pieces([np.array(len(description), _LENGTH_TYPE), description, *arrays]):
            yield _carrier(parts, next(self._numbers))


def _checked(volume: CalibratedVolume) -> CalibratedVolume:
    """Refuse a volume that is small to send, but states sizes that would fill memory later."""
    check_matrix("a volume's image", *volume.template.head.matrix_size[::-1])
    group = volume.samples.models if isinstance(volume.samples, CollapsedVolume) else ()
    for model in (volume.model, *group):
        grid = model.grid
        check_matrix("a volume's grid", *grid.shape)
        check_matrix("a volume's k-space", grid.z.lines, grid.y.lines, grid.planes)
        check_limit("the number of padded lines", grid.z.padded * grid.y.padded, MAX_PLANE_LINES)
        check_limit("the number of coils", model.coils, MAX_COILS)
    return volume


@dataclass(frozen=True)
class _Known:
    """A shared object that has arrived, and its bytes without those of the shared objects in it."""

    value: object
    nbytes: int


class Unpacker:
    """An iterator over the calibrated volumes that the carriers of one scan hold."""

    def __init__(self, images: Iterable[object], buffer_limit: int) -> None:
        """Start unpacking.

        Args:
            images: The carriers, in the order in which they were packed.
            buffer_limit: The most bytes for one volume's arrays and all shared objects together.
        """
        self._images = iter(images)
        self._buffer_limit = buffer_limit
        self._numbers = itertools.count()
        self._known: dict[int, _Known] = {}
        self._held_bytes = 0
        """The arrays of the shared objects, and those of the current volume so far."""
        self._piece: _Bytes = np.empty(0, np.uint8)
        """The bytes of the latest carrier."""
        self._position = 0
        """The first byte of that piece that has not been taken."""

    def _open(self, image: object) -> None:
        """Check that a message is the next carrier, and make its bytes the current piece."""
        if not isinstance(image, ismrmrd.Image) or _MARK not in image.meta:
            raise ExactGrappaError(
                "this gadget takes the output of calibrate; put calibrate directly before it, or "
                "before its ImageFanout"
            )
        if image.meta[_MARK] != VERSION:
            raise ExactGrappaError(
                f"calibrate has version {quoted(image.meta[_MARK])}, and this gadget {VERSION}; "
                "install the same version for all"
            )
        if image.image_index != next(self._numbers) % 2**16:
            raise ExactGrappaError("a piece of a calibrated volume is missing or out of order")
        self._piece, self._position = image.data.reshape(-1).view(np.uint8), 0

    def _take_some(self, size: int) -> _Bytes:
        """Return up to `size` of the volume's next bytes, as a view of one piece."""
        if self._position >= len(self._piece):
            image = next(self._images, None)
            if image is None:
                raise ExactGrappaError("a calibrated volume was cut short by a failure elsewhere")
            self._open(image)
        part = self._piece[self._position : self._position + size]
        self._position += len(part)
        return part

    def _take(self, size: int) -> _Bytes:
        """Return the volume's next `size` bytes, and skip the padding that follows them."""
        # A view keeps its whole piece in memory, so only an array that is most of it stays there.
        if len(self._piece) // 2 < size <= len(self._piece) - self._position:
            data = self._take_some(size)
        else:
            data = np.empty(size, np.uint8)  # Its pages cost nothing until the pieces arrive.
            filled = 0
            while filled < size:
                part = self._take_some(size - filled)
                data[filled : filled + len(part)] = part
                filled += len(part)
        self._position += -size % _ALIGNMENT
        return data

    def _receive_array(self, dtype: np.dtype[Any], shape: list[int]) -> NDArray[Any]:
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:  # Numbers only.
            raise ValueError(dtype, shape)
        size = math.prod(shape) * dtype.itemsize
        self._held_bytes += size
        check_limit(
            "the buffered k-space and weights in bytes", self._held_bytes, self._buffer_limit
        )
        return self._take(size).view(dtype).reshape(shape)

    def _receive_description(self) -> Any:
        length = int(self._take(_LENGTH_TYPE.itemsize).view(_LENGTH_TYPE)[0])
        check_limit("the size of a volume's description in bytes", length, self._buffer_limit)
        return json.loads(self._take(length).tobytes())

    def _shared_bytes(self) -> int:
        return sum(known.nbytes for known in self._known.values())

    def _unshared_bytes(self) -> int:
        return self._held_bytes - self._shared_bytes()

    def _build(self, value: Any) -> Any:
        """Return the value that a description stands for, receiving its arrays on the way."""
        if isinstance(value, list):
            return [self._build(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return self._receive_array(np.dtype(value["array"]), value["shape"])
        if "head" in value:
            return ismrmrd.ImageHeader.from_buffer_copy(bytes.fromhex(value["head"]))
        if "tuple" in value:
            return tuple(self._build(value["tuple"]))
        if "mapping" in value:
            return {name: self._build(item) for name, item in value["mapping"].items()}
        if "known" in value:
            return self._known[value["known"]].value
        unshared_before = self._unshared_bytes()
        members = {name: self._build(item) for name, item in value["fields"].items()}
        record = _RECORDS[value["record"]](**members)
        if "key" in value:
            self._known[value["key"]] = _Known(record, self._unshared_bytes() - unshared_before)
        return record

    def __iter__(self) -> "Unpacker":
        return self

    def __next__(self) -> CalibratedVolume:
        self._open(next(self._images))
        try:
            description = self._receive_description()
            keep = set(description["keep"])
            self._known = {key: known for key, known in self._known.items() if key in keep}
            self._held_bytes = self._shared_bytes()
            return _checked(self._build(description["volume"]))
        except ExactGrappaError:
            raise
        except _SIGNS_OF_DAMAGE as error:
            raise ExactGrappaError(f"a calibrated volume is damaged: {quoted(error)}") from error
