"""MATLAB files: the fields of structs, and our reader against SciPy's."""

import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from exact_grappa.formats.raw.arrays.bare_arrays import variables_in
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.array_files import convert, converted, write_mat73, zero_filled
from tests.support.scans import make_2d

KSPACE = zero_filled(make_2d(steps=(1, 1)))[:, 0]
FIELDS = {"fov": 220.0, "notes": ["a", 1], "empty": [], "kspace": KSPACE, "raw": {"k": 2 * KSPACE}}
WRITERS = {
    "5": lambda path: scipy.io.savemat(path, {"first": 1, "data": FIELDS}),
    "7": lambda path: scipy.io.savemat(path, {"data": FIELDS, "last": 1}, do_compression=True),
    "7.3": lambda path: write_mat73(path, **{"data/kspace": KSPACE, "data/raw/k": 2 * KSPACE}),
}


@pytest.mark.parametrize("version", WRITERS)
def test_a_field_of_a_struct_is_converted(tmp_path, version):
    WRITERS[version](path := tmp_path / "k.mat")
    for name, factor in (("data.kspace", 1), ("data/kspace", 1), ("data.raw.k", 2)):
        with open_scan(converted(path, "coil,y,x", "--variable", name)) as scan:
            samples = np.stack([line.data for line in scan.messages], axis=1)
        np.testing.assert_array_equal(samples, factor * KSPACE)
    done = convert(path, "--axes", "coil,y,x", "--variable", "data", "--force")
    assert (done.returncode, "'data.kspace' (4, 24, 16)" in done.stderr) == (2, True), done.stderr


def test_the_files_that_matlab_wrote_for_scipy_are_read_as_scipy_reads_them():
    """They have both byte orders, objects, cells, and doubles that are stored as integers."""
    paths = sorted(Path(scipy.io.matlab.__file__).with_name("tests").glob("data/test*_[67].*.mat"))
    if not paths:
        pytest.skip("SciPy was installed without its test files")
    compared = 0
    for path in paths:
        for name, variable in variables_in(path).items():
            if variable.is_complex:
                expected = scipy.io.loadmat(path, simplify_cells=True)
                for field in name.split("."):
                    expected = expected[field]
                np.testing.assert_allclose(variable.read(()).squeeze(), expected, atol=1e-6)
                compared += 1
    assert compared >= 6


def test_an_array_of_several_pieces_is_read_whole(tmp_path):
    values = np.random.default_rng(0).integers(99, size=(3, 300, 200, 2)) @ [1, 1j]
    scipy.io.savemat(path := tmp_path / "k.mat", {"k": values}, do_compression=True)
    np.testing.assert_array_equal(variables_in(path)["k"].read(()), values)


@pytest.mark.parametrize(
    ("tag", "cause"),
    [
        ((200, KSPACE.size * 4), "unknown type"),
        ((7, 4 * 10**9), "claims 4000000000 bytes"),
        ((7, 8), "do not fit"),
    ],
)
def test_a_wrong_tag_is_named(tmp_path, tag, cause):
    scipy.io.savemat(path := tmp_path / "k.mat", {"k": KSPACE})
    valid_tag = struct.pack("<II", 7, KSPACE.size * 4)
    path.write_bytes(path.read_bytes().replace(valid_tag, struct.pack("<II", *tag), 1))
    done = convert(path, "--axes", "coil,y,x")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


def test_a_wrong_checksum_is_noticed(tmp_path):
    scipy.io.savemat(path := tmp_path / "k.mat", {"k": KSPACE}, do_compression=True)
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    assert "damaged" in convert(path, "--axes", "coil,y,x").stderr
