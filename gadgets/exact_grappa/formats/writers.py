"""Write ISMRMRD HDF5 files, in batches: raw scans, and results. A full disk raises OSError."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype, image_header_dtype, waveform_dtype
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.hdf5_output import hdf5_output
from exact_grappa.mrd.block import head_bytes
from exact_grappa.mrd.images import image_parts

GROUP = "dataset"
_BATCH_BYTES = 2**22
_BATCH_MESSAGES = 128
_CHUNK_BYTES = 2**19
_IMAGES_IN_A_CHUNK = 8

Rows = dict[str, NDArray[Any]]
"""What one message adds to each dataset in the group, as an array of length 1."""


def _chunks(row: NDArray[Any]) -> tuple[int, ...] | bool:
    if row.ndim == 1:
        return (_BATCH_MESSAGES,)
    if not row.size:
        return True
    if row.nbytes > _BATCH_BYTES:
        return (1, 1, 1, *row.shape[-2:])
    return (min(_IMAGES_IN_A_CHUNK, max(1, _CHUNK_BYTES // row.nbytes)), *row.shape[1:])


def _extend(group: h5py.Group, name: str, rows: list[NDArray[Any]]) -> None:
    first = rows[0]
    if name not in group:
        shape = first.shape[1:]
        group.create_dataset(
            name, (0, *shape), first.dtype, maxshape=(None, *shape), chunks=_chunks(first)
        )
    stored = group[name]
    stored.resize(len(stored) + len(rows), axis=0)
    stored[-len(rows) :] = np.concatenate(rows, dtype=first.dtype) if rows[1:] else first


@contextmanager
def _batch_writer(path: Path, xml: bytes, raw: bool) -> Iterator[Callable[[Rows, int], None]]:
    """Give a function that takes a message's rows, and their size in bytes."""
    waiting: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
    sizes: list[int] = []

    def start(file: h5py.File) -> None:
        group = file.create_group(GROUP)
        group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))[0] = xml
        if raw:  # Even without lines, it is a scan.
            group.create_dataset(
                "data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BATCH_MESSAGES,)
            )

    def flush(file: h5py.File) -> None:
        sizes.clear()
        while waiting:
            _extend(file[GROUP], *waiting.popitem())

    def append(rows: Rows, size: int) -> None:
        for name, row in rows.items():
            waiting[name].append(row)
        sizes.append(size)
        if len(sizes) == _BATCH_MESSAGES or sum(sizes) >= _BATCH_BYTES:
            apply(flush)

    with hdf5_output(path) as apply:
        apply(start)
        try:
            yield append
        finally:
            apply(flush)


@contextmanager
def scan_writer(
    path: Path, xml: bytes
) -> Iterator[Callable[[ismrmrd.Acquisition | ismrmrd.Waveform], None]]:
    """Give a function that appends to a new raw scan. What it took is kept even after an error."""

    def append(message: ismrmrd.Acquisition | ismrmrd.Waveform) -> None:
        is_line = isinstance(message, ismrmrd.Acquisition)
        row = np.empty(1, acquisition_dtype if is_line else waveform_dtype)
        row["head"] = np.frombuffer(head_bytes(message), row.dtype["head"])
        row["data"][0] = message.data.flatten().view(np.float32 if is_line else np.uint32)
        size = message.data.nbytes
        if is_line:
            row["traj"][0] = message.traj.flatten()
            size += message.traj.nbytes
        append_rows({"data" if is_line else "waveforms": row}, size)

    with _batch_writer(path, xml, raw=True) as append_rows:
        yield append


@contextmanager
def result_writer(path: Path, xml: bytes) -> Iterator[Callable[[ismrmrd.Image], None]]:
    """Give a function that appends an image to its series in a new result file."""
    layouts: dict[int, object] = {}

    def append(image: ismrmrd.Image) -> None:
        series, pixels = image.image_series_index, np.ascontiguousarray(image.data)
        layout = pixels.shape, pixels.dtype
        if layouts.setdefault(series, layout) != layout:
            raise ExactGrappaError(f"the images of series {series} differ in shape or type")
        if np.iscomplexobj(pixels):
            pixels = pixels.view([(part, pixels.real.dtype) for part in ("real", "imag")])
        head, text = image_parts(image)
        rows = {
            f"image_{series}/header": np.frombuffer(head, image_header_dtype),
            f"image_{series}/attributes": np.array([text], h5py.string_dtype()),
            f"image_{series}/data": pixels[None],
        }
        append_rows(rows, pixels.nbytes + len(text))

    with _batch_writer(path, xml, raw=False) as append_rows:
        yield append
