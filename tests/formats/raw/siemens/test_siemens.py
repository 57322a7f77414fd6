"""Siemens .dat files give the results of their ISMRMRD forms."""

import struct
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support import twix
from tests.support.commands import assert_same_result, call, names_in
from tests.support.running import assert_close, run, shared
from tests.support.scans import ONLY, STEP_Y, STEP_Z, changed, make_2d, make_scan
from tests.support.siemens import (
    DIRECTIONS,
    adjustment,
    as_siemens,
    measurement,
    twix_line,
)

REAL = ["gre_2_repetitions", "asymmetric_echo", "pulseq_32_coils"]


def result(path):
    with open_scan(path) as scan:
        return run(scan.header.xml, scan.messages, image="complex")


def assert_equal_results(actual, expected, tolerance=1e-5):
    assert actual.series.keys() == expected.series.keys() == {1, 20, 400}
    for number, images in expected.series.items():
        assert_close(actual.volumes(number), expected.volumes(number), tolerance)
        for ours, theirs in zip(actual.series[number], images, strict=True):
            assert (ours.slice, ours.repetition) == (theirs.slice, theirs.repetition)
            for name in ("position", "field_of_view", *DIRECTIONS):
                np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4)


def interleaved():
    return as_siemens(make_2d(), places=(0, 2, 1))


def separate():
    scan = make_2d(acs=(0, 0), noise=1)
    block = make_2d(steps=(1, 1), seed=3).lines[6:18]
    scan.lines = [
        changed(a, a.data[:, 2:14], center_sample=6, flags=ONLY) for a in block
    ] + scan.lines
    scan.mode = "separate"
    return as_siemens(scan, places=(1, 0))


def partial_fourier():
    scan = make_2d()
    kept = (a for a in scan.lines if a.idx.kspace_encode_step_1 >= 6)
    scan.lines = [changed(a, y=a.idx.kspace_encode_step_1 - 6) for a in kept]
    scan.limits[STEP_Y] = 0, 17, 6
    return as_siemens(scan)


def oversampled_3d():
    scan = make_scan()
    scan.recon, scan.recon_fov = [8, 12, 8], [32.0, 48.0, 32.0]
    kept = (a for a in scan.lines if a.idx.kspace_encode_step_2 >= 2)
    scan.lines = [changed(a, z=a.idx.kspace_encode_step_2 - 2) for a in kept]
    scan.limits[STEP_Z] = 0, 9, 4
    return as_siemens(scan)


@pytest.fixture
def dat(tmp_path):
    scan = interleaved()
    return twix.write_dat(tmp_path / "meas.dat", adjustment(scan), measurement(scan))


@pytest.mark.parametrize("name", [*REAL, "epi"])
def test_real_lines_and_headers_are_those_of_the_converter(name):
    paths = (shared(f"data/siemens/{name}{suffix}") for suffix in (".dat", ".h5"))
    with open_scan(next(paths)) as ours, open_scan(next(paths)) as theirs:
        ismrmrd.xsd.CreateFromDocument(ours.header.xml)
        assert ours.header.measurement_id == theirs.header.measurement_id
        labels = ([name for name, _ in scan.header.coil_labels] for scan in (ours, theirs))
        assert next(labels) == next(labels)
        assert ours.header.encodings == theirs.header.encodings
        twins = [line for line in theirs.messages if isinstance(line, ismrmrd.Acquisition)]
        assert ours.count == len(twins)
        for line, twin in zip(ours.messages, twins, strict=True):
            np.testing.assert_array_equal(line.data, twin.data)
            assert bytes(line.idx) == bytes(twin.idx)
            for field in ("flags", "center_sample", "sample_time_us", "acquisition_time_stamp"):
                assert getattr(line, field) == getattr(twin, field)
            for field in ("position", "patient_table_position", *DIRECTIONS):
                assert np.allclose(getattr(line, field), getattr(twin, field), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", REAL)
def test_a_real_file_gives_its_twins_result(name):
    ours, theirs = (result(shared(f"data/siemens/{name}{suffix}")) for suffix in (".dat", ".h5"))
    assert_equal_results(ours, theirs)


@pytest.mark.parametrize("form", [interleaved, separate, partial_fourier, oversampled_3d])
def test_noise_before_an_accelerated_scan(tmp_path, form):
    scan = form()
    own = measurement(scan)
    own.lines.insert(0, twix_line(changed(scan.noise[0], 7 * scan.noise[0].data[:, :8])))
    own.lines.insert(3, replace(own.lines[3], data=9 * own.lines[3].data, bits=twix.FEEDBACK))
    output = result(twix.write_dat(tmp_path / "a.dat", adjustment(scan), own))
    assert_equal_results(output, scan.run())
    assert output.attribute("Calibration") == scan.mode


@pytest.mark.parametrize(("vb", "dwell"), [(True, 1e6 / 130 / 16), (False, 480)])
def test_noise_within_the_scan(tmp_path, vb, dwell):
    scan = interleaved()
    assert scan.noise[0].number_of_samples == 16
    scan.noise = [changed(a, a.data * (5 / dwell) ** 0.5, sample_time_us=dwell) for a in scan.noise]
    own = measurement(scan, vb)
    own.lines[:0] = map(twix_line, scan.noise)
    assert_equal_results(result(twix.write_dat(tmp_path / "a", own, vb=vb)), scan.run())


@pytest.mark.parametrize(
    ("name", "version", "imaging", "dwell"),
    [
        ("AdjQuietCoilSens", "E11", False, 4),
        ("AdjQuietCoilSens", "XA30", False, 5),
        ("gre", "XA30", True, 5),
        ("noise", "XA30", False, 7),
    ],
)
def test_the_dwell_time_of_noise(tmp_path, name, version, imaging, dwell):
    listed = {"tProtocolName": f'"{name}"', "sRXSPEC.alDwellTime[0]": 7000}
    lines = [twix.Line(np.ones((2, 8)), bits) for bits in [twix.NOISE, *[0] * imaging]]
    own = twix.Measurement(listed, {"SoftwareVersions": f"syngo MR {version}"}, lines)
    with open_scan(twix.write_dat(tmp_path / "a.dat", own), as_noise=True) as scan:
        assert [line.sample_time_us for line in scan.messages] == [dwell]


def test_each_echo_has_its_dwell_time(tmp_path):
    listed = {"lContrasts": 3, "sRXSPEC.alDwellTime[0]": 7000, "sRXSPEC.alDwellTime[1]": 3500}
    lines = [twix.Line(np.ones((2, 8)), 0, {"contrast": echo}) for echo in range(3)]
    with open_scan(twix.write_dat(tmp_path / "a.dat", twix.Measurement(listed, {}, lines))) as scan:
        assert [line.sample_time_us for line in scan.messages] == [7, 3.5, 7]


def test_the_named_noise_outweighs_a_later_one(tmp_path):
    scan, louder = interleaved(), interleaved()
    louder.noise = [changed(a, 3 * a.data) for a in louder.noise]
    own = measurement(scan)
    own.derived["ReconMeasDependencies"] = 0, 9, 9
    path = twix.write_dat(tmp_path / "a.dat", adjustment(scan, uid=9), adjustment(louder), own)
    output = result(path)
    assert_equal_results(output, scan.run())
    assert not any("missing" in note for note in output.notes)


def test_noise_of_other_coils_is_not_used(tmp_path):
    scan = interleaved()
    other = adjustment(scan, elements=("H1", "H2", "H3", "N1"))
    output = result(twix.write_dat(tmp_path / "a.dat", other, measurement(scan)))
    assert output.attribute("NoiseSource") in ("mad", "background")
    assert any("_11', which the header names, is missing" in note for note in output.notes)


def test_a_scan_with_the_gain_flag_throughout_is_image_data(tmp_path):
    own = measurement(scan := interleaved())
    own.lines = [replace(line, bits=line.bits | twix.GAIN) for line in own.lines]
    path = twix.write_dat(tmp_path / "a.dat", adjustment(scan), own)
    assert_equal_results(result(path), scan.run())


def test_noise_in_a_file_of_its_own_and_conversion(tmp_path, dat):
    scan = interleaved()
    own = measurement(scan)
    own.derived["ReconMeasDependencies"] = 0, 11, 11
    alone = twix.write_dat(tmp_path / "alone.dat", own)
    noise = twix.write_dat(tmp_path / "noise.dat", adjustment(scan))
    assert "--noise" in call("replay", noise, "-o", tmp_path / "none.h5").stderr
    assert call("convert", dat, "-o", tmp_path / "a.h5").returncode == 0
    assert call("convert", alone, "-o", tmp_path / "b.h5", "--noise", noise).returncode == 0
    scan.write(tmp_path / "c.h5")
    done = call(
        "replay", dat, *(tmp_path / f"{n}.h5" for n in "abc"), "-o", out := tmp_path / "out"
    )
    assert (done.returncode, "missing" in done.stderr) == (0, False), done.stderr
    assert call("replay", alone, "-o", out / "alone.h5", "--noise", noise).returncode == 0
    for name in ("meas", "a", "b", "alone"):
        assert_same_result(out / f"{name}.h5", out / "c.h5")
    assert all(b"Doe" not in path.read_bytes() for path in [*out.iterdir(), tmp_path / "a.h5"])


@pytest.mark.parametrize(
    ("listed", "derived", "cause"),
    [
        ({"ucSequenceType": "0x4"}, {"alRegridMode": (4, 1)}, "SinusoidalEPI"),
        ({"sSliceAcceleration.lMultiBandFactor": 3}, {}, "multiband factor is 3"),
        (
            {"tSequenceFileName": '"cmrr_mbep2d"'},
            {"alICEProgramPara": (0,) * 11 + (2,)},
            "multiband factor is 2",
        ),
        ({"sKSpace.ucTrajectory": "0x2"}, {}, "radial"),
        ({"sKSpace.ucTrajectory": "0x8"}, {}, "propeller"),
        ({}, {"iPEFTLength": 10**6}, "past the limit"),
    ],
)
def test_what_is_not_reconstructed_is_named(tmp_path, listed, derived, cause):
    own = measurement(interleaved())
    own.listed |= listed
    own.derived |= derived
    with pytest.raises(ExactGrappaError, match=cause):
        result(twix.write_dat(tmp_path / "a.dat", own))


@pytest.mark.parametrize("vb", [True, False])
def test_a_file_cut_anywhere_is_refused_on_opening(tmp_path, vb):
    whole = twix.write_dat(path := tmp_path / "a.dat", measurement(interleaved(), vb), vb=vb)
    raw = whole.read_bytes()
    for length in (30, 300, 11000, len(raw) // 2, len(raw) - 900, *[len(raw) - 352] * vb):
        path.write_bytes(raw[:length])
        with pytest.raises(ExactGrappaError, match="cut short"), open_scan(path):
            pass


def test_damage_gives_a_refusal_or_lines(dat, capfd):
    raw, rng, refused = dat.read_bytes(), np.random.default_rng(0), 0
    start = struct.unpack_from("<Q", raw, 8 + 152 + 8)[0]
    line = start + struct.unpack_from("<I", raw, start)[0] + 352
    for at in [*range(0, 32, 4), *range(start, start + 32, 4), *range(line - 352, line + 128, 8)]:
        dat.write_bytes(raw[:at] + rng.bytes(8) + raw[at + 8 :])
        try:
            with open_scan(dat) as scan:
                assert len(list(scan.messages)) == scan.count
        except ExactGrappaError as error:
            refused += 1
            assert "Doe" not in str(error)
    assert refused > 5
    assert capfd.readouterr() == ("", "")


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(repeats):
        own = measurement(interleaved())
        own.lines *= repeats
        path = twix.write_dat(tmp_path / "a.dat", own)
        tracemalloc.start()
        with open_scan(path) as scan:
            assert sum(1 for _ in scan.messages) == len(own.lines)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(80) < 1.2 * peak(20)


def test_twixtools_is_loaded_only_for_a_dat_and_without_pyplot(dat):
    code = (
        "import sys, pathlib, exact_grappa.formats.raw.conversion as c\n"
        "assert not [name for name in sys.modules if 'raw.siemens' in name or 'twix' in name]\n"
        "with c.open_scan(pathlib.Path(sys.argv[1])) as scan: list(scan.messages)\n"
        "assert 'matplotlib' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code, dat], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_batch_never_replaces_an_input(tmp_path, dat):
    twin = interleaved().write(tmp_path / "meas.h5")
    before = twin.read_bytes()
    for inputs in ([dat, twin], [dat, "--noise", twin]):
        assert call("replay", *inputs, "-o", tmp_path, "--force").returncode == 2
    assert (twin.read_bytes(), names_in(tmp_path)) == (before, ["meas.dat", "meas.h5"])
