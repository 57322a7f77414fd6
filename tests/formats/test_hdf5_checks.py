"""Damage that would crash the HDF5 library, stall it, or make it take gigabytes."""

import struct

import h5py
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.result_file import read_stored_result
from tests.support.commands import call, small_scan, written

SCAN = small_scan(matrix=(8, 12, 1), coils=2, pattern="2", calibration=(8, 1), noise_lines=1)
FLOAT32_BIAS = b"\x17\x08\x00\x17\x7f\0\0\0"
"""How a file describes a float's exponent and mantissa. The fifth byte is the exponent's bias."""
LIST_TYPE = b"\x19\0\0\0\x10\0\0\0"


def lines_of(path):
    with open_scan(path) as scan:
        return [line.data for line in scan.messages]


def overwrite(path, place, new):
    with path.open("r+b") as file:
        file.seek(place)
        file.write(new)


def rewritten(path, libver=None, userblock_size=None, **layout):
    """Write the scan as other programs do, and return the place of its first row."""
    source = written(SCAN, path.with_name("source.h5"))
    with (
        h5py.File(source) as old,
        h5py.File(path, "w", libver=libver, userblock_size=userblock_size) as new,
    ):
        old.copy("dataset/xml", new.create_group("dataset"))
        table = new.create_dataset("dataset/data", data=old["dataset/data"][:], **layout)
        return table.id.get_chunk_info(0).byte_offset if table.chunks else table.id.get_offset()


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"chunks": (1,), "maxshape": (None,)},
        {"chunks": (5,), "libver": "latest"},
        {"compression": "gzip"},
        {"chunks": (3,), "userblock_size": 512},
    ],
)
def test_a_sound_file_is_read_in_any_layout(tmp_path, layout):
    rewritten(tmp_path / "scan.h5", **layout)
    for line, expected in zip(lines_of(tmp_path / "scan.h5"), SCAN.acquisitions(), strict=True):
        np.testing.assert_array_equal(line, expected.data)


@pytest.mark.parametrize("chunks", [None, (1,), (5,)])
def test_a_line_that_claims_a_gigabyte(tmp_path, chunks):
    path = tmp_path / "scan.h5"
    first_row = rewritten(path, chunks=chunks)
    with h5py.File(path) as file:
        table = file["dataset/data"]
        if chunks and not hasattr(table.id, "chunk_iter"):
            pytest.skip("this h5py cannot list the chunks of a table")
        _, samples_offset = table.dtype.fields["data"]
    overwrite(path, first_row + samples_offset, struct.pack("<I", 2**28))
    with pytest.raises(ExactGrappaError, match="claims more bytes"):
        lines_of(path)


@pytest.mark.parametrize(
    ("mark", "offset", "new", "cause"),
    [
        (FLOAT32_BIAS, 4, b"\x50", "a number is of an unknown kind"),
        (LIST_TYPE, 1, b"\x05", "a list is of an unknown kind"),
        (b"GCOL", 16, bytes(16), "a heap is damaged"),
    ],
    ids=["number", "list", "heap"],
)
def test_a_damaged_type_or_heap(tmp_path, mark, offset, new, cause):
    path = written(SCAN, tmp_path / "scan.h5")
    overwrite(path, path.read_bytes().index(mark) + offset, new)
    with pytest.raises(ExactGrappaError, match=cause):
        lines_of(path)


def test_a_result_whose_image_was_never_written(tmp_path):
    call("replay", written(SCAN, tmp_path / "scan.h5"), "-o", path := tmp_path / "result.h5")
    with h5py.File(path, "r+") as file:
        del file["dataset/image_1/data"]
        file.create_dataset("dataset/image_1/data", (1, 1, 256, 256, 256), "f4", chunks=True)
    with pytest.raises(ExactGrappaError, match="claims more bytes than the file holds"):
        read_stored_result(path)
