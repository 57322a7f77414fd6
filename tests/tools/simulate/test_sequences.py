"""Slices, EPI and multiband, against the physics written out and against a scanner's file."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import exact_grappa
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import call
from tests.support.literal import centred_ifft
from tests.support.running import shared

CLEAN = Simulation((20, 16, 1), 3, "2x1", (8, 1), snr=np.inf, oversampling=2, noise_lines=0)
PERFECT = Epi(ghost=(0, 0), drift=0)


def parts(scan):
    return [list(part) for part in scan.parts()]


def is_navigator(line):
    return line.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)


def is_reversed(line):
    return line.is_flag_set(ismrmrd.ACQ_IS_REVERSE)


def cartesian(kspace, line):
    return kspace[:, line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1]


def along_x(samples):
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(samples, -1), norm="ortho"), -1)


def assert_close(seen, wanted, scale):
    np.testing.assert_allclose(seen, wanted, atol=1e-5 * abs(scale).max())


def test_an_echo_samples_the_k_that_the_headers_gradient_reaches():
    scan = replace(CLEAN, epi=PERFECT)
    stated = ismrmrd.xsd.CreateFromDocument(scan.header()).encoding[0].trajectoryDescription
    value = {p.name: p.value for p in [*stated.userParameterLong, *stated.userParameterDouble]}
    corners = np.cumsum([0, value["rampUpTime"], value["flatTopTime"], value["rampDownTime"]])
    time = np.linspace(0, corners[-1], 200_001)
    area = cumulative_trapezoid(np.interp(time, corners, [0, 1, 1, 0]), time, initial=0)
    steps = value["acqDelayTime"] + value["dwellTime"] * np.arange(2 * value["numSamples"] + 1) / 2
    reached = np.interp(steps, time, area) - area[-1] / 2
    k = 20 * reached[1::2] / np.ptp(reached)
    assert np.diff(k).min() < np.diff(k).max() / 2
    kspace = scan.kspace()
    for line in scan.acquisitions():
        waves = np.exp(
            -2j * np.pi * np.outer(np.arange(-20, 20) / 20, -k if is_reversed(line) else k)
        )
        assert_close(line.data, along_x(cartesian(kspace, line)) @ waves / np.sqrt(40), kspace)


def phase_errors(scan, repetition):
    """Return the phase of a shot's echoes at the centre of x, and 4 voxels from it."""
    kspace, errors = scan.kspace(), []
    for line in parts(scan)[1 + repetition]:
        samples = np.roll(line.data[:, ::-1], 1, 1) if is_reversed(line) else line.data
        product = along_x(samples) * along_x(cartesian(kspace, line)).conj()
        errors.append(np.angle(product.sum(axis=0)[[20, 24]]))
    return np.array(errors)


def test_the_ghost_alternates_and_the_drift_accumulates():
    scan = replace(CLEAN, repetitions=2, epi=Epi(ramp=0, ghost=(0.4, 1), drift=0.05))
    echo = np.arange(3 + 8)[:, None]
    wanted = -((-1) ** echo) * np.array([0.4, 0.8]) / 2 + 0.05 * echo
    np.testing.assert_allclose(phase_errors(scan, 1), wanted, atol=1e-4)
    varying = replace(scan, epi=replace(scan.epi, variation=0.2))
    first, second = (phase_errors(varying, repetition) for repetition in (0, 1))
    assert abs(first - second).max() > 1e-3
    np.testing.assert_allclose(np.diff(second[::2], 2, axis=0), 0, atol=1e-4)


def form(line):
    index = line.idx
    kind = line.flags >> ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1
    kind &= ~(1 << ismrmrd.ACQ_LAST_IN_MEASUREMENT - ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    return kind, index.kspace_encode_step_1, index.average, index.segment, line.center_sample


@pytest.mark.parametrize("name", ["epi.h5", "epi_stylesheet.h5"])
def test_the_flags_counters_and_spaces_are_a_scanners(name):
    epi = Epi(stylesheet="stylesheet" in name)
    scan = replace(CLEAN, matrix=(80, 80, 1), pattern="full", calibration=(0, 0), epi=epi)
    with open_scan(shared(f"data/siemens/{name}")) as raw:
        real, headers = list(raw.messages), (raw.header.xml, scan.header())
    assert list(map(form, scan.acquisitions())) == list(map(form, real))
    theirs, ours = (ismrmrd.xsd.CreateFromDocument(xml).encoding[0] for xml in headers)
    assert ours.encodedSpace.matrixSize == theirs.encodedSpace.matrixSize
    assert (ours.trajectory, ours.parallelImaging) == (theirs.trajectory, theirs.parallelImaging)


def test_the_shots_of_a_volume_cover_its_pattern_once():
    scan = replace(
        CLEAN, matrix=(8, 16, 4), pattern="caipi:2x2", partial_fourier=(0.75, 1), epi=Epi(shots=2)
    )
    lines = parts(scan)[1]
    counts = np.zeros((4, 16), int)
    for line in lines:
        counts[line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1] += not is_navigator(
            line
        )
    z, y = np.indices(counts.shape)
    np.testing.assert_array_equal(counts, (y >= 4) & (y % 2 == 0) & ((z + y // 2) % 2 == 0))
    assert sum(map(is_navigator, lines)) == 3 * 2 * 4


def test_flash_calibration_is_cartesian_and_in_its_own_space():
    scan = replace(CLEAN, epi=Epi(flash=True))
    opening, kspace = parts(scan)[0], scan.kspace()
    assert [line.encoding_space_ref for line in opening] == [1] * 8
    assert_close([a.data for a in opening], [cartesian(kspace, a) for a in opening], kspace)
    assert len(ismrmrd.xsd.CreateFromDocument(scan.header()).encoding) == 2


@pytest.mark.parametrize("shifted", [False, True])
def test_a_collapsed_line_is_the_sum_of_its_shifted_slices(shifted):
    scan = replace(CLEAN, slices=6, interleaved=True, multiband=Multiband(3, -1 / 3, shifted))
    references, collapsed = parts(scan)
    heights = {line.idx.slice: line.position[2] for line in references}
    stack = sorted(heights, key=heights.get)
    assert stack == [0, 3, 1, 4, 2, 5]
    kspace = {counter: scan.kspace(counter) for counter in stack}

    def blipped(counter, line):
        j, n = stack.index(counter) // 2, (line.idx.kspace_encode_step_1 - 8) / 2
        return cartesian(kspace[counter], line) * np.exp(-2j * np.pi * j * n / 3)

    assert len(collapsed) == 2 * 8
    for line in collapsed:
        group = stack[stack.index(line.idx.slice) :: 2]
        assert_close(line.data, sum(blipped(counter, line) for counter in group), kspace[0])
    for line in references:
        own = line.idx.slice
        wanted = blipped(own, line) if shifted else cartesian(kspace[own], line)
        assert_close(line.data, wanted, kspace[0])
    stated = ismrmrd.xsd.CreateFromDocument(scan.header()).encoding[0].parallelImaging.multiband
    assert (stated.multiband_factor, stated.deltaKz) == (3, -1 / 3)
    assert stated.spacing[0].dZ == [heights[stack[2]] - heights[stack[0]]]


def test_slices_differ_in_anatomy_and_in_sensitivity():
    scan = replace(CLEAN, slices=3)
    low, middle, high = (centred_ifft(scan.kspace(n))[:, 0] for n in range(3))
    assert (abs(middle) > 1).sum() > (abs(low) > 1).sum() > (abs(high) > 1).sum()
    first, second = (image[:, 8, 20] / np.linalg.norm(image[:, 8, 20]) for image in (low, high))
    assert abs(np.vdot(first, second)) < 0.9


def test_the_truth_is_what_a_clean_series_reconstructs_to(tmp_path):
    options = "--matrix 24x24 --coils 4 --pattern full --slices 3 --interleaved --separate"
    series = "--repetitions 3 --activation 0.1 --snr 1e6 --calibration 8"
    scan, stored = tmp_path / "scan.h5", tmp_path / "truth.npy"
    assert call("simulate", scan, "--truth", stored, *f"{options} {series}".split()).returncode == 0
    truth = np.load(stored)
    assert_close(exact_grappa.replay(scan, combine="sos").image, truth, truth)
    inside = truth[:3] > 0
    change = truth[6:][inside] / truth[:3][inside] - 1
    assert 0.09 < change.max() <= 0.1 and np.median(change) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--slices 3", "2D matrix"),
        ("--matrix 8x8 --slices 4 --multiband 3", "divide"),
        ("--shots 2", "needs --epi"),
        ("--fov-shift 1/3", "needs --multiband"),
        ("--epi --oversampling 1", "oversampling of 2"),
        ("--epi --pattern random", "lattice"),
        ("--partial-fourier 1/0", "fraction"),
        ("--partial-fourier 3/8", "above 1/2"),
    ],
)
def test_wrong_usage(tmp_path, options, cause):
    done = call("simulate", tmp_path / "scan.h5", *options.split())
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert cause in done.stderr
