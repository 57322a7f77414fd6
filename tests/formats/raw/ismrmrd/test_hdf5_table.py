"""The table of acquisitions reads the same, however HDF5 has stored it."""

import h5py
import numpy as np
import pytest
from ismrmrd.hdf5 import acquisition_dtype

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.ismrmrd import hdf5_table
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.scans import changed, make_2d


def varied():
    """Lines of several sizes, some larger than a collection of the heap, some with a trajectory."""
    scan, rng = make_2d(), np.random.default_rng(0)
    sizes = [16] * 40 + [3, 3, 0, 3000, 3000, 16, 9000] + [701] * 30
    scan.noise, scan.lines = (
        [],
        [
            changed(
                scan.lines[0],
                rng.standard_normal((4, 2 * size), np.float32).view(np.complex64),
                rng.standard_normal((size, 2 * (index % 9 > 5))),
                y=index,
            )
            for index, size in enumerate(sizes)
        ],
    )
    return scan


def write(scan, path, dtype=acquisition_dtype, file=None, **table):
    rows = np.zeros(len(scan.lines), dtype)
    for row, line in zip(rows, scan.lines, strict=True):
        row["head"] = np.frombuffer(bytes(line.getHead()), acquisition_dtype["head"])[0]
        for name, values in (("data", line.data.view(np.float32)), ("traj", line.traj)):
            row[name] = values.ravel().astype(h5py.check_vlen_dtype(dtype[name]))
    with h5py.File(path, "w", **(file or {})) as stored:
        stored["dataset/xml"] = scan.xml()
        stored.create_dataset("dataset/data", data=rows, **table)
    return path


def read(path):
    with open_scan(path) as scan:
        return [line.to_bytes() for line in scan.messages]


def record(value, offsets=(0, 340, 356)):
    formats = [acquisition_dtype["head"], *[h5py.vlen_dtype(value)] * 2]
    return np.dtype({"names": ["head", "traj", "data"], "formats": formats, "offsets": offsets})


@pytest.mark.parametrize(
    "options",
    [
        {"chunks": (1,)},
        {"chunks": (7,), "dtype": record("f4", (0, 344, 360))},
        {"chunks": (50,), "file": {"libver": "latest"}},
        {},
        {"compression": "gzip"},
        {"chunks": (7,), "dtype": record("f8")},
        {"chunks": (7,), "file": {"userblock_size": 512}},
    ],
)
def test_every_layout_gives_the_lines(tmp_path, monkeypatch, options):
    scan = varied()
    path = write(scan, tmp_path / "a.h5", **options)
    monkeypatch.setattr(hdf5_table, "_BATCH_BYTES", 2**19)
    assert read(path) == [line.to_bytes() for line in scan.lines]


def test_batches_of_long_lines_keep_to_their_size(tmp_path, monkeypatch):
    scan = make_2d()
    scan.lines = [changed(scan.lines[0], np.ones((4, 1024), np.complex64))] * 100
    monkeypatch.setattr(hdf5_table, "_BATCH_BYTES", 20 * scan.lines[0].data.nbytes)
    with open_scan(write(scan, tmp_path / "a.h5")) as opened:
        assert [len(block) for block in opened.blocks] == [16, 20, 20, 20, 20, 4]


def test_a_damaged_heap_is_refused(tmp_path):
    path = write(varied(), tmp_path / "a.h5", chunks=(7,))
    before, _, after = path.read_bytes().rpartition(b"GCOL")
    path.write_bytes(before + b"GCOX" + after)
    with pytest.raises(ExactGrappaError, match="damaged"):
        read(path)
