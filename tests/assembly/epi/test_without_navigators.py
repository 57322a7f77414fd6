"""Ghost correction of EPI that has no navigators, against the object and against impulses."""

from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.tools.simulate import epi as simulated
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import assert_same_result, call
from tests.support.epi import NAVIGATOR, PHASE_CORRECTION, Epi, impulse_noise
from tests.support.online import serving
from tests.support.running import assert_close, run
from tests.support.scans import BOTH, ONLY, REVERSE, changed, noted

# Without navigators a drift is left, and displaces the image as any frequency offset does.
PLAIN = Epi((1, 48, 24), errors=(0.7, 2.5, 1.5, 0), coils=4, signal=1000)
ACCELERATED = replace(PLAIN, steps=(1, 2), calibration="epi", acs=(1, 24), coils=6)
Y = (np.arange(48)[:, None] - 24) / 48
ESTIMATED = "estimated from the lines themselves"
UNCORRECTED = "have no navigators (phase-correction lines of both polarities); expect ghosts"


def bare(lines):
    return [line for line in lines if not line.flags & PHASE_CORRECTION]


def bare_scan(protocol, rng=None):
    scan = protocol.scan(rng)
    scan.lines = bare(scan.lines)
    return scan


def showing(protocol, truth):
    """Return the protocol with other coil images."""
    other = replace(protocol)
    vars(other)["truth"] = truth
    return other


def magnitude(scan):
    return scan.run(combine="sos", image="magnitude")


def distance(image, expected):
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


def error(output, protocol, volume=0):
    return distance(output.volumes(1)[volume], np.linalg.norm(protocol.truth, axis=0))


def assert_only_noted(output):
    (only,) = output.notes
    assert ESTIMATED in only


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ramps": (), "siemens": True},
        {"shape": (4, 48, 24)},
        {"shots": 2},
        {"shots": 3},
        {"errors": (3, 0, 0, 0)},
        {"errors": (-2, 40, 0, 0)},
        {"errors": (0, 0, 0, 0)},
    ],
    ids=str,
)
def test_the_image_is_the_object(changes, coils):
    protocol = replace(PLAIN, coils=coils, **changes)
    output = magnitude(bare_scan(protocol))
    assert error(output, protocol) < 0.015
    assert_only_noted(output)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("lines", [0.25, 0.5, -3.4])
def test_an_echo_off_centre_along_ky_is_no_ghost_phase(lines, coils):
    protocol = replace(PLAIN, coils=coils)
    protocol = showing(protocol, protocol.truth * np.exp(2j * np.pi * lines * Y))
    output = magnitude(bare_scan(protocol))
    assert error(output, protocol) < 0.02
    assert_only_noted(output)


@pytest.mark.parametrize("changes", [{"skipped": 18}, {"signal": 10}], ids=str)
def test_partial_fourier_and_low_snr_give_the_image_of_a_scan_without_ghosts(changes):
    protocol = replace(PLAIN, **changes)
    output = magnitude(bare_scan(protocol, np.random.default_rng(0)))
    flawless = magnitude(replace(protocol, errors=(0, 0, 0, 0)).scan(np.random.default_rng(0)))
    assert error(output, protocol) < 1.05 * error(flawless, protocol)
    assert_only_noted(output)


def with_trajectory_alone(protocol, k):
    scan = bare_scan(protocol)
    scan.edits, scan.trajectory = [], "epi"
    points = 7 * k[:, None]
    scan.lines = [
        changed(a, trajectory=-points if a.flags & REVERSE else points) for a in scan.lines
    ]
    return scan


@pytest.mark.parametrize("ramps", [(), (0.1, 0.1), (0.3, 0.3), (0.5, 0.5)], ids=str)
def test_the_ramps_may_come_from_a_stored_trajectory(ramps):
    protocol = replace(PLAIN, ramps=ramps)
    output = magnitude(with_trajectory_alone(protocol, protocol.k[0]))
    assert_close(output.image, magnitude(bare_scan(protocol)).image, 1e-3)
    assert_only_noted(output)


def test_a_stored_trajectory_that_is_no_trapezoid_is_refused():
    with pytest.raises(ExactGrappaError, match="unevenly sampled"):
        with_trajectory_alone(PLAIN, np.sin(np.linspace(-1.5, 1.5, 48))).run()


@pytest.mark.parametrize("is_flagged", [True, False])
def test_simultaneous_slices_take_the_phase_of_their_references(is_flagged):
    multiband = Multiband(2, flagged_references=is_flagged)
    epi = simulated.Epi(ramp=0, drift=0)
    scan = Simulation(
        (32, 32, 1),
        12,
        "1x1",
        (24, 1),
        snr=200,
        repetitions=2,
        slices=4,
        epi=epi,
        multiband=multiband,
    )
    lines = list(scan.acquisitions())
    navigated, output = (run(scan.header(), each, combine="sos") for each in (lines, bare(lines)))
    assert distance(output.volumes(1), navigated.volumes(1)) < 0.01
    assert not noted(output, "have no navigators")


def test_shots_that_differ_in_phase_are_aligned_too():
    scan = bare_scan(protocol := replace(PLAIN, shots=2))
    for line in scan.lines[24:]:
        line.data[:] *= np.exp(0.8j)
    output = magnitude(scan)
    assert error(output, protocol) < 0.015
    assert noted(output, "shots of some EPI images differ")


def test_a_separate_acs_serves_every_accelerated_repetition():
    scan = bare_scan(ACCELERATED)
    scan.lines += bare(ACCELERATED.imaging(repetition=1) + ACCELERATED.imaging(repetition=2))
    output = magnitude(scan)
    assert max(error(output, ACCELERATED, volume) for volume in range(3)) < 0.02
    assert_only_noted(output)


def test_an_acs_within_the_echo_train_serves():
    scan = replace(ACCELERATED, calibration="").scan()
    ys = [y for y in range(48) if y % 2 == 0 or 14 <= y < 34]
    scan.mode, scan.lines = "embedded", bare(ACCELERATED.shot(0, ys, 0, None))
    for line in scan.lines:
        y = line.idx.kspace_encode_step_1
        line.flags |= (ONLY if y % 2 else BOTH) * (14 <= y < 34)
    output = magnitude(scan)
    assert error(output, ACCELERATED) < 0.02
    assert_only_noted(output)


def test_unflagged_lines_without_phase_encoding_serve():
    scan = (protocol := replace(ACCELERATED, calibration="flash")).scan()
    for line in scan.lines:
        line.flags &= ~NAVIGATOR
        line.idx.average = 0
    output = magnitude(scan)
    assert error(output, protocol) < 0.02
    assert noted(output, ESTIMATED)


def test_each_slice_has_its_own_phase_and_a_blank_one_needs_no_warning():
    other = replace(PLAIN, errors=(-1, -3, 0, 0))
    blank = replace(PLAIN, signal=0).imaging(np.random.default_rng(0), slice=2)
    scan = bare_scan(PLAIN)
    scan.lines += bare(other.imaging(slice=1) + blank)
    output = magnitude(scan)
    assert max(error(output, PLAIN, 0), error(output, other, 1)) < 0.015
    assert not noted(output, "have no navigators")


def test_a_small_object_near_the_edge_stays_in_line_with_the_other_slices():
    whole = replace(PLAIN, errors=(2.8, 2.5, 0, 0))
    rim = showing(whole, whole.truth * (Y > 0.28))
    scan = bare_scan(whole)
    scan.lines += bare(rim.imaging(slice=1))
    output = magnitude(scan)
    assert max(error(output, whole, 0), error(output, rim, 1)) < 0.015
    assert not noted(output, "have no navigators")


def test_alone_it_takes_the_smaller_phase_and_a_warning():
    rim = showing(PLAIN, PLAIN.truth * (Y > 0.28))
    output = magnitude(bare_scan(rim))
    assert error(output, rim) < 0.015
    assert noted(output, "a shift by half the field of view")


def _mirrored():
    scan = bare_scan(PLAIN)
    scan.lines = [changed(a, a.data[:, ::-1]) if a.flags & REVERSE else a for a in scan.lines]
    return scan


@pytest.mark.parametrize(
    "make",
    [
        lambda: bare_scan(replace(ACCELERATED, calibration="flash")),
        lambda: bare_scan(replace(PLAIN, signal=0), np.random.default_rng(0)),
        lambda: bare_scan(
            showing(PLAIN, np.full(PLAIN.truth.shape, 1000j)), np.random.default_rng(0)
        ),
        _mirrored,
    ],
    ids=["no neighbouring lines", "noise", "no empty space", "stored flipped"],
)
def test_the_warning_stays_where_the_lines_show_no_phase(make):
    output = make().run()
    assert noted(output, UNCORRECTED)
    assert not noted(output, ESTIMATED)


def test_later_repetitions_are_linear_in_their_samples():
    rng = np.random.default_rng(0)
    first, second = (bare(replace(ACCELERATED, errors=(n, n, 0, 0)).imaging(rng)) for n in (1, 2))
    both = [changed(a, a.data + b.data) for a, b in zip(first, second, strict=True)]
    scan = bare_scan(ACCELERATED, rng)
    for repetition, lines in enumerate([first, second, both], 1):
        for line in lines:
            line.idx.repetition = repetition
        scan.lines += lines
    images = run(scan.xml(), scan.acquisitions(), image="complex").volumes(1)
    assert_close(images[1] + images[2], images[3], 1e-5)


@pytest.mark.parametrize(
    "protocol",
    [
        Epi((1, 16, 8), (1, 2), "epi", (1, 16), coils=2),
        Epi((2, 16, 8), (1, 2), "epi", (2, 16), coils=2, ramps=()),
    ],
    ids=["2D", "3D"],
)
def test_the_noise_map_is_that_of_impulses(protocol):
    output, noise = impulse_noise(bare_scan(protocol, np.random.default_rng(0)))
    assert noted(output, ESTIMATED)
    assert not noted(output, UNCORRECTED)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)


def test_online_gives_the_same_result(tmp_path):
    rng = np.random.default_rng(0)
    scan = bare_scan(ACCELERATED, rng)
    scan.lines += bare(ACCELERATED.imaging(rng, repetition=1))
    source, online, offline = (tmp_path / name for name in ("scan.mrd", "online.h5", "offline.h5"))
    source.write_bytes(scan.stream())
    with serving() as (host, port):
        assert call("send", source, "-o", online, "--host", host, "--port", port).returncode == 0
    assert call("replay", source, "-o", offline).returncode == 0
    assert_same_result(online, offline)
