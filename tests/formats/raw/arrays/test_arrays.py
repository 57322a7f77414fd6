"""BART, fastMRI and bare arrays give the results of their ISMRMRD forms."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io

from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.array_files import (
    convert,
    fastmri_header,
    result,
    unflagged,
    write_cfl,
    write_fastmri,
    write_hdf5,
    write_mat73,
    zero_filled,
)
from tests.support.commands import call, names_in
from tests.support.running import assert_close
from tests.support.scans import (
    STEP_Y,
    assert_same,
    coil_images,
    fft,
    make_2d,
    make_scan,
    position,
)


def noise_of(scan):
    """(coil, line, sample)."""
    return np.stack([line.data for line in scan.noise], axis=1)


def test_a_cfl_is_its_scan(tmp_path):
    scan = unflagged(make_scan())
    path = write_cfl(tmp_path / "k.cfl", zero_filled(scan))
    noise = write_cfl(tmp_path / "n.cfl", noise_of(scan)[:, None])
    assert convert(path, "--noise", noise).returncode == 0
    assert_same(result(tmp_path / "scan.h5"), scan.run())
    scan.noise = []
    assert_same(result(path), scan.run())


def test_a_cfl_of_one_line_is_noise(tmp_path):
    scan = make_2d()
    path = write_cfl(tmp_path / "k.cfl", zero_filled(scan))
    noise = write_cfl(tmp_path / "n.cfl", noise_of(scan).reshape(4, 1, 1, -1))
    done = call("inspect", path, "--noise", noise)
    assert f"{noise_of(scan)[0].size} samples a coil" in done.stdout, done.stderr


def test_barts_further_axes_are_counters(tmp_path):
    values = np.arange(1, 1 + 3 * 2 * 2 * 4 * 5).reshape(3, 2, 2, 1, 4, 5) * 1j
    sizes = [5, 4, 1, 2, *[1] * 6, 2, 1, 1, 3, 1, 1]
    with open_scan(write_cfl(tmp_path / "k.cfl", values, sizes)) as scan:
        lines = list(scan.messages)
    assert len(lines) == scan.count == 24
    for line in lines:
        expected = values[line.idx.slice, line.idx.repetition, :, 0, position(line)[1]]
        np.testing.assert_array_equal(line.data, expected)


WRITERS = {
    "k.npy": lambda path, k: np.save(path, np.asfortranarray(k).astype(">c16")),
    "k.npz": lambda path, k: np.savez_compressed(path, k=k, mask=abs(k) > 0, text="a"),
    "k.mat": lambda path, k: scipy.io.savemat(path, {"k": k, "r": 2, "mask": k[0] != 0}),
    "v73.mat": lambda path, k: write_mat73(path, k=k),
    "plain.h5": lambda path, k: write_hdf5(path, **{"group/k": k}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_bare_array_is_converted(tmp_path, name):
    scan = unflagged(make_2d())
    WRITERS[name](path := tmp_path / name, zero_filled(scan)[:, 0].transpose(2, 1, 0))
    np.save(noise := tmp_path / "noise.npy", noise_of(scan).transpose(2, 1, 0))
    assert "convert" in call("replay", path, "-o", tmp_path / "out.h5").stderr
    bare = convert(path)
    assert (bare.returncode, "(16, 24, 4)" in bare.stderr) == (2, True), bare.stderr
    done = convert(path, "--axes", "x,y,coil", "--noise", noise)
    assert done.returncode == 0, done.stderr
    assert_same(result(tmp_path / "scan.h5"), scan.run())


def test_one_of_several_arrays_is_chosen(tmp_path):
    a, noise = np.full((2, 3, 4, 5), 1j), np.full((99, 3), 2j)
    np.savez(path := tmp_path / "k.npz", a=a, b=3 * a, noise=noise)
    options = "--axes", "slice,coil,y,x"
    assert "'a' (2, 3, 4, 5), 'b'" in convert(path, *options).stderr
    assert convert(path, *options, "--variable", "c").returncode == 2
    done = convert(path, *options, "--variable", "b", "--noise", path)
    assert done.stdout.endswith("5 x 4 x 1, 3 coils, 8 lines, 1 noise lines\n"), done.stderr
    with open_scan(tmp_path / "scan.h5") as scan:
        assert [line.data.mean() for line in scan.messages] == [2j] + [3j] * 8


class Pickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def npy_header(path, shape):
    with path.open("wb") as stream:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)


def unwritten(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("k", (64, 4096, 4096), np.complex64, chunks=True)


ONES = np.ones((2, 8, 8), np.complex64)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("k.npy", lambda p: np.save(p, np.array([[[Pickled(p.with_name("x"))]]])), "complex"),
        ("k.npz", lambda p: np.savez(p, k=np.array([[[Pickled(p.with_name("x"))]]])), "complex"),
        ("k.npy", lambda p: p.write_bytes(pickle.dumps(Pickled(p.with_name("x")))), "NumPy"),
        ("k.npy", lambda p: npy_header(p, (2, 10**6, 10**6)), "past the limit"),
        ("k.npy", lambda p: npy_header(p, (64, 4096, 4096)), "cut short"),
        ("k.npy", lambda p: np.save(p, ONES[:0]), "empty"),
        ("k.npy", lambda p: np.save(p, np.ones((200, 8, 2), complex)), "taken as coil, y, x"),
        ("k.npy", lambda p: np.save(p, 1e300 * ONES.astype(complex)), "NaN or infinity"),
        ("k.npz", lambda p: p.write_bytes(b"PK\3\4" + bytes(99)), "damaged"),
        ("k.mat", lambda p: p.write_bytes(b"MATLAB 5.0" + bytes(300)), "damaged"),
        ("k.mat", lambda p: scipy.io.savemat(p, {"k": ONES.real}), "is real"),
        ("k.h5", unwritten, "more samples than it stores"),
    ],
)
def test_a_bad_array_is_refused(tmp_path, name, write, cause):
    write(tmp_path / name)
    done = convert(tmp_path / name, "--axes", "coil,y,x")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert names_in(tmp_path) == [name]


@pytest.mark.parametrize("axes", ["coil,y", "coil,y,y", "coil,ky,kx", "slice,coil,y,x", ""])
def test_wrong_axes_are_wrong_usage(tmp_path, axes):
    np.save(path := tmp_path / "k.npy", ONES)
    done = convert(path, "--axes", axes)
    assert (done.returncode, "--axes" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ([8, 8, 1, 3], "its header promises"),
        ([8, 8, 1, 1, 2], "dimension 4"),
        ([8, -8, -1, 2], "not a BART header"),
        (None, "needs its .hdr"),
    ],
)
def test_a_bad_cfl_is_refused(tmp_path, sizes, cause):
    path = write_cfl(tmp_path / "k.cfl", ONES, sizes)
    if not sizes:
        path.with_suffix(".hdr").unlink()
    done = convert(path)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


def test_convert_keeps_its_inputs(tmp_path):
    path = write_cfl(tmp_path / "k.cfl", ONES[:, None])
    assert convert(path, "--axes", "coil,y,x").returncode == 2
    for name in ("k.cfl", "k.hdr"):
        assert "is an input" in call("convert", path, "-o", tmp_path / name, "--force").stderr


@pytest.mark.parametrize("command", ["replay", "replay --resume", "convert", "plan"])
def test_both_files_of_a_noise_cfl_are_kept(tmp_path, command):
    scan = make_2d()
    path = write_cfl(tmp_path / "k.cfl", zero_filled(scan))
    noise = write_cfl(tmp_path / "n.cfl", noise_of(scan)[:, None])
    before = (header := noise.with_suffix(".hdr")).read_bytes()
    force = () if "--resume" in command else ("--force",)
    done = call(*command.split(), path, "--noise", noise, "-o", header, *force)
    assert done.returncode == 2 and "is an input" in done.stderr
    assert header.read_bytes() == before


@pytest.mark.parametrize("coils", [4, None])
def test_fastmri_gives_its_own_cropped_image(tmp_path, coils):
    images = np.array([1, 2j])[:, None, None, None] * coil_images((1, 28, 32), coils or 1)[:, 0]
    kspace = fft(images + np.random.default_rng(0).normal(0, 0.01, images.shape), (2, 3))
    kspace[:, :, :3] = kspace[:, :, -3:] = 0
    stored = kspace.swapaxes(2, 3)
    path = write_fastmri(tmp_path / "k.h5", stored if coils else stored[:, 0], fastmri_header(3))
    output = result(path, image="magnitude", combine="sos" if coils is None else "walsh")
    shifted = np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3)), norm="ortho")
    expected = np.linalg.norm(np.fft.fftshift(shifted, (2, 3)), axis=1)[:, 4:24, 8:24]
    assert_close(output.volumes(1)[:, 0], expected, 0.02 if coils else 1e-5)
    np.testing.assert_allclose(output.volumes(20), 1, rtol=1e-5)
    assert tuple(output.series[1][0].field_of_view) == (64, 80, 4)


def test_fastmris_padding_is_not_missing_and_its_mask_is(tmp_path):
    scan = unflagged(make_2d((1, 28, 32), (1, 3), (1, 11)))
    scan.lines = [line for line in scan.lines if 2 <= position(line)[1] < 26]
    scan.limits[STEP_Y], scan.noise = (2, 25, 14), []
    scan.recon, scan.recon_fov = [1, 20, 16], [4.0, 80.0, 64.0]
    stored = zero_filled(scan)[None, :, 0].swapaxes(2, 3)
    mask = stored.any(axis=(0, 1, 2))
    stored[..., 3] = 5  # The mask leaves this line out.
    output = result(write_fastmri(tmp_path / "k.h5", stored, fastmri_header(2), mask=mask))
    assert_same(output, scan.run())


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"kspace": ONES.real}, "fastMRI's is complex"),
        ({"mask": np.ones(5)}, "one number for each phase line"),
        ({"ismrmrd_header": b"<ismrmrdHeader"}, "broken XML"),
        ({"kspace": np.ones((1, 200, 4, 4), complex)}, "past the limit"),
    ],
)
def test_a_bad_fastmri_file_is_refused(tmp_path, arrays, cause):
    write_hdf5(tmp_path / "k.h5", **{"kspace": ONES, "ismrmrd_header": fastmri_header(0)} | arrays)
    done = convert(tmp_path / "k.h5")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
