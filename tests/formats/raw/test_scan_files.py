"""Files and streams, through the command line."""

import io
import shutil
import struct
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest

from tests.support import forms
from tests.support.commands import call, volumes
from tests.support.running import assert_close
from tests.support.scans import changed, make_2d, tag

MANY = ["waveforms", "stored_coordinates", "latin_1", "lines_that_are_not_image_data"]
GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


def replayed(source, folder, *options):
    ended = call("replay", source, "-o", folder / "out.h5", *options)
    assert ended.returncode == 0, ended.stderr
    return folder / "out.h5"


def check(source, folder):
    expected, result = make_2d().run(), replayed(source, folder)
    assert_close(volumes(result)[1][0], abs(expected.image), 1e-4)
    assert_close(volumes(result)[20][0], expected.gfactor, 1e-4)


def refused(source, folder, cause):
    before = set(folder.iterdir())
    ended = call("replay", source, "-o", folder / "out.h5")
    assert ended.returncode == 1
    assert cause in ended.stderr
    assert "unexpected" not in ended.stderr
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("name", "group"), [("a.h5", "dataset"), ("a.mrd", "dataset"), ("m\xe9as 1", "2024-01-02 scan")]
)
def test_any_name_and_group_in_a_read_only_file(tmp_path, name, group):
    source = forms.applied(make_2d(), MANY).write(tmp_path / name, group)
    source.chmod(0o444)
    before = source.read_bytes()
    check(source, tmp_path)
    assert source.read_bytes() == before


def test_dataset_is_preferred_and_two_others_are_refused(tmp_path):
    source = make_2d(signal=1).write(tmp_path / "a.h5", "first")
    make_2d(signal=1).write(source, "second")
    refused(source, tmp_path, "several scans")
    check(make_2d().write(source), tmp_path)


@pytest.mark.parametrize("names", [("dataset_1", "dataset_2"), ("dataset", "a"), ("b", "dataset")])
def test_noise_in_another_group_with_its_coils_in_another_order(tmp_path, names):
    def labels(order):
        return "".join(tag("coilLabel", tag("coilName", f"H{coil}")) for coil in order)

    scan, noise, order = make_2d(), make_2d(), [2, 0, 3, 1]
    scan.system, scan.noise = labels(range(4)), [changed(scan.noise[0], 9 * scan.noise[0].data)]
    noise.system, noise.lines = labels(order), []
    noise.noise = [changed(line, line.data[order]) for line in noise.noise]
    check(scan.write(noise.write(tmp_path / "a.h5", names[0]), names[1]), tmp_path)


def test_a_stream_with_arrays(tmp_path):
    array = struct.pack("<4H2Q", 1030, 7, 0, 2, 2, 3) + bytes(48)
    (tmp_path / "a.mrd").write_bytes(array + make_2d().stream()[:-2] + array + b"\4\0")
    check(tmp_path / "a.mrd", tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mrd", b"yardl\1\0\0\0", "mrd_to_ismrmrd"),
        ("a", bytes(34) + b"GE_MED_NMR", "ge_to_ismrmrd"),
        ("a.LAB", bytes(64), "philips_to_ismrmrd"),
        ("a.h5", bytes(128) + b"DICM", "DICOM"),
        ("a.nii.gz", b"\x1f\x8b", "NIfTI"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, tmp_path, cause)


def test_a_result_file_is_named(tmp_path):
    result = replayed(make_2d().write(tmp_path / "a.h5"), tmp_path)
    refused(result.rename(tmp_path / "b.h5"), tmp_path, "a result file")


@pytest.mark.parametrize("form", ["scalar", "fixed length", "padded"])
def test_a_header_stored_in_another_way(tmp_path, form):
    xml = make_2d().xml()
    stored = {"scalar": xml, "fixed length": np.array([xml]), "padded": np.array([xml], "S9999")}
    with h5py.File(source := make_2d().write(tmp_path / "a.h5"), "r+") as file:
        del file["dataset/xml"]
        file["dataset/xml"] = stored[form]
    check(source, tmp_path)


@pytest.mark.parametrize("name", ["a.mrd", "a.h5", "-"])
@pytest.mark.parametrize("start", [b"", b"\1\0" + b"default.xml".ljust(1024, b"\0")], ids=len)
def test_a_stream(tmp_path, monkeypatch, name, start):
    stream = start + forms.applied(make_2d(), [*MANY, "trailing_nuls"]).stream()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stream)))
    (tmp_path / name).write_bytes(stream)
    check("-" if name == "-" else tmp_path / name, tmp_path)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9, 0.99999])
@pytest.mark.parametrize("kind", ["stream", "hdf5"])
def test_a_file_that_is_cut_short(tmp_path, kind, share):
    source = tmp_path / "a.mrd"
    whole = make_2d().stream() if kind == "stream" else make_2d().write(source).read_bytes()
    source.write_bytes(whole[: int(share * len(whole))])
    refused(source, tmp_path, "cut short")


@pytest.mark.parametrize(
    "content", [b"", b"x,y\n1,2\n", bytes(4096), b"\x89HDF\r\n\x1a\n"], ids=len
)
def test_a_file_that_is_not_ismrmrd(tmp_path, content):
    (tmp_path / "a.h5").write_bytes(content)
    refused(tmp_path / "a.h5", tmp_path, "not ISMRMRD")


@pytest.mark.parametrize(
    "members",
    [
        {"kspace": np.ones(3)},
        {"dataset/xml": b"<ismrmrdHeader/>"},
        {"dataset/xml": b"<ismrmrdHeader/>", "dataset/data": np.ones((3, 2))},
        {"dataset/xml": b"<ismrmrdHeader/>", "dataset/data": 1},
        {"dataset/xml/a": 1, "dataset/data": np.ones(3)},
        {"dataset/xml": b"<ismrmrdHeader/>", "dataset/data/a": 1},
    ],
)
def test_hdf5_that_is_not_ismrmrd(tmp_path, members):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(members)
    refused(tmp_path / "a.h5", tmp_path, "ISMRMRD")


def test_hdf5_on_standard_input_is_told_to_use_a_name(tmp_path, monkeypatch):
    content = make_2d().write(tmp_path / "a.h5").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    refused("-", tmp_path, "must be given by its name")


def test_two_scans_in_one_stream(tmp_path):
    (tmp_path / "a.mrd").write_bytes(make_2d().stream()[:-2] + make_2d().stream())
    refused(tmp_path / "a.mrd", tmp_path, "second header")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [("samples", "its header says"), ("channels", "past the limit"), ("length", "more lines")],
)
def test_sizes_that_the_file_does_not_hold(tmp_path, damage, cause):
    with h5py.File(source := make_2d().write(tmp_path / "a.h5"), "r+") as file:
        stored = file["dataset/data"]
        record = stored[20]
        record["head"]["number_of_samples" if damage == "samples" else "active_channels"] = 9999
        stored[20] = record
        if damage == "length":
            stored.resize(2**40, axis=0)
    refused(source, tmp_path, cause)


def test_noise_in_a_file_of_its_own(tmp_path):
    scan, noise = make_2d(), make_2d()
    noise.lines, noise.encoded, scan.noise = [], None, [changed(a, 9 * a.data) for a in scan.noise]
    noise_file = noise.write(tmp_path / "noise.h5")
    refused(noise_file, tmp_path, "--noise")
    result = replayed(scan.write(tmp_path / "a.h5"), tmp_path, "--noise", noise_file)
    assert_close(volumes(result)[400][0], make_2d().run().noise, 1e-4)


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs ismrmrd-tools")
@pytest.mark.parametrize("prescan", [True, False])
@pytest.mark.parametrize(("step", "width", "more"), [(2, 24, []), (3, 24, ["-k"]), (2, 0, [])])
def test_the_generator_of_ismrmrd(tmp_path, step, width, more, prescan):
    source, level = tmp_path / "a.h5", 0.01
    options = f"-m 96 -r 2 -a {step} -w {width} -n {level}".split() + more + ["-C"] * prescan
    subprocess.run([GENERATOR, *options, "-o", source], check=True, capture_output=True)
    with h5py.File(source) as file:
        coils = file["dataset/coil_images"][0].view(np.complex64)[..., 48:-48]
    truth = np.linalg.norm(coils, axis=0)[None]
    result = replayed(source, tmp_path)
    images, noise = volumes(result)[1], volumes(result)[400]
    assert len(images) == len(noise) == 2 * step
    inside = truth > 0.1
    for image, deviation in zip(images, noise, strict=True):
        error, expected = (np.linalg.norm(part[inside]) for part in (image - truth, deviation))
        assert 0.8 * expected < error < expected + 0.02 * np.linalg.norm(truth)
    with ismrmrd.Dataset(str(result), create_if_needed=False) as dataset:
        last = dataset.read_image("image_400", 2 * step - 1)
    assert last.repetition == 2 * step - 1
    assert last.meta["ExactGrappa_NoiseSource"] == ("prescan" if prescan else "background")
