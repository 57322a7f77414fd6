"""Write a result as an ISMRMRD HDF5 file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import image_header_dtype

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.hdf5_rows import row_writer
from exact_grappa.mrd.images import image_parts

_TEXT = h5py.string_dtype()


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
            f"image_{series}/attributes": np.array([text], _TEXT),
            f"image_{series}/data": pixels[None],
        }
        append_rows(rows, pixels.nbytes + len(text))

    with row_writer(path, xml, raw=False) as append_rows:
        yield append
