"""A scan at 0 V serves as a noise measurement, and a scan with signal does not."""

import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from tests.support.commands import call
from tests.support.running import shared
from tests.support.scans import NOISE, assert_same, changed, make_2d, make_scan

SHAPES = pytest.mark.parametrize("shape", [(1, 96, 64), (12, 16, 33)], ids=["2D", "3D"])


def unflagged(shape, **options):
    scan = make_scan(shape, (1, 2), (7, 9), **options)
    scan.noise = []
    return scan


def read(scan):
    return Prescan.read(parse_header(scan.xml()), scan.acquisitions())


@SHAPES
def test_all_lines_are_noise_in_replay_and_convert(shape, tmp_path):
    expected = make_scan(shape, (1, 2), (7, 9)).run().noise
    scan = unflagged(shape).write(tmp_path / "scan.h5")
    noise = unflagged(shape, signal=0, seed=1).write(tmp_path / "noise.h5")
    result = eg.replay(scan, noise=noise)
    assert np.median(result.noise[0] / expected) == pytest.approx(1, abs=0.03)
    assert call("convert", scan, "-o", tmp_path / "both.h5", "--noise", noise).returncode == 0
    np.testing.assert_allclose(eg.replay(tmp_path / "both.h5").noise, result.noise, rtol=1e-5)


def test_the_zeros_of_an_asymmetric_echo_are_not_noise():
    scan, noise = make_2d(), unflagged((1, 96, 64), signal=0, seed=1)
    expected = scan.run(context={"noise": read(noise)})
    noise.lines = [changed(line, np.pad(line.data, ((0, 0), (20, 0)))) for line in noise.lines]
    assert_same(scan.run(context={"noise": read(noise)}), expected)


def test_flagged_lines_outweigh_the_others_wherever_they_come():
    scan = make_2d()
    prescan = Prescan.read(parse_header(scan.xml()), scan.lines + scan.noise + scan.lines)
    assert list(prescan.acquisitions) == scan.noise


@SHAPES
@pytest.mark.parametrize("signal", [5, 1000])
def test_a_scan_with_signal_is_refused(shape, signal, tmp_path):
    path = unflagged(shape, signal=signal).write(tmp_path / "scan.h5")
    for command in ("replay", "convert"):
        done = call(command, path, "-o", tmp_path / "out.h5", "--noise", path)
        assert done.returncode == 1 and "--noise: the noise measurement holds signal" in done.stderr
    assert not (tmp_path / "out.h5").exists()


def test_k_space_is_refused_as_the_noise_of_fit():
    scan = make_2d(steps=(1, 1))
    kspace = np.stack([line.data for line in scan.lines], axis=1)
    with pytest.raises(ExactGrappaError, match="holds signal"):
        eg.fit(kspace, noise=kspace)


@pytest.mark.parametrize(
    "name", ["siemens_2d_r3.h5", "siemens/epi.h5", "siemens/asymmetric_echo.h5"]
)
def test_real_scans_are_refused(name):
    with open_scan(shared(f"data/{name}")) as scan, pytest.raises(ExactGrappaError, match="signal"):
        Prescan.read(scan.header, (line for line in scan.messages if not line.flags & NOISE))


def test_spikes_are_not_taken_for_echoes():
    scan = unflagged((1, 96, 64), signal=0)
    for line, sample in zip(scan.lines, [*range(0, 64, 5), 32, 33], strict=False):
        line.data[:, sample] += 100
    assert len(read(scan).acquisitions) == len(scan.lines)
