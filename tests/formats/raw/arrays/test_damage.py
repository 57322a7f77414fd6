"""A damaged array file is refused or read, but never crashes, and never takes undue memory."""

import io
import zipfile
from itertools import islice

import h5py
import numpy as np
import pytest

import exact_grappa
from tests.fuzz.array_files import FORMATS, KSPACE, read, trials
from tests.support.array_files import convert, converted, result, zero_filled
from tests.support.commands import names_in
from tests.support.running import assert_close
from tests.support.scans import make_2d


@pytest.mark.parametrize("name", FORMATS)
def test_damage_is_refused_or_harmless(tmp_path, name):
    """`trials` lets only a refusal pass, and a warning fails the test."""
    FORMATS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read(path)[-1].data.shape, (2, 8))
    line_counts = [len(lines) for lines in islice(trials(path, seed=0), 60)]
    assert 0 in line_counts


def npz_that_claims_a_gigabyte(path):
    header = io.BytesIO()
    fields = {"descr": "<c8", "fortran_order": False, "shape": (32, 2048, 2048)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("k.npy", header.getvalue() + bytes(200_000))


def hdf5_with_odd_floats(path):
    odd = h5py.h5t.IEEE_F64LE.copy()
    odd.set_ebias(9999)
    pair = h5py.h5t.create(h5py.h5t.COMPOUND, 32)
    pair.insert(b"real", 0, odd)
    pair.insert(b"imag", 16, odd)
    with h5py.File(path, "w") as file:
        stored = h5py.h5d.create(file.id, b"k", pair, h5py.h5s.create_simple(KSPACE.shape))
        stored.write(h5py.h5s.ALL, h5py.h5s.ALL, np.zeros(KSPACE.shape, "V32"), pair)


def huge_values(path):
    np.save(path, KSPACE * np.float32(2e36))


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("k.npz", npz_that_claims_a_gigabyte, "too short for the shape"),
        ("k.mat", hdf5_with_odd_floats, "of an unknown kind"),
        ("k.npy", huge_values, "too large to reconstruct"),
    ],
)
def test_the_damage_is_named_and_no_file_is_left(tmp_path, name, write, cause):
    write(tmp_path / name)
    done = convert(tmp_path / name, "--axes", "coil,y,x")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert names_in(tmp_path) == [name]


def test_the_largest_values_that_are_read_give_the_usual_map(tmp_path):
    kspace, maps = zero_filled(make_2d()), []
    for peak in (1, 9e32):
        np.save(path := tmp_path / "k.npy", kspace * (peak / abs(kspace).max()))
        maps.append(result(converted(path, "coil,z,y,x")).gfactor)
    assert_close(*maps, 1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # A scan's noise is examined first.
def test_values_whose_fft_overflows_are_refused_in_python_and_in_a_scan():
    scan = make_2d()
    factor = 3e38 / float(abs(zero_filled(scan)).max())
    for line in scan.lines:
        line.data[:] = line.data.astype(complex) * factor
    with pytest.raises(exact_grappa.ExactGrappaError, match="overflows single precision"):
        exact_grappa.fit(zero_filled(scan))
    with pytest.raises(exact_grappa.ExactGrappaError, match="overflows single precision"):
        scan.run()
