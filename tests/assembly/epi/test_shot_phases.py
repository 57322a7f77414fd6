"""Shots that differ in phase are aligned: by their navigators in 3D, and else by their lines."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.epi import PHASE_CORRECTION, Epi, impulse_noise
from tests.support.online import assert_same_images
from tests.support.phases import distance, served
from tests.support.running import assert_close
from tests.support.scans import ONLY, REVERSE, changed, noted, position

VOLUME = Epi((8, 12, 12), (1, 2), "epi", (6, 10), coils=4)
SEGMENTED = Epi((1, 36, 24), (1, 3), "epi", (1, 24), coils=8)
ALIGNED = "are aligned by their own lines"


def noisy(protocol):
    return protocol.scan(np.random.default_rng(0))


def shots_of(scan):
    """Yield the lines of each shot, which opens with three navigators."""
    starts = [row for row, line in enumerate(scan.lines) if line.flags & PHASE_CORRECTION][::3]
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        yield scan.lines[start:stop]


def breathing(scan):
    """Give each shot a phase of its own, which its navigators show too."""
    for number, shot in enumerate(shots_of(scan)):
        for line in shot:
            line.data[:] *= np.exp(0.6j * np.sin(1.3 * number))
    return scan


def with_encoded_navigators(protocol):
    """Return a scan whose navigators are copies of the central line of their own partition."""
    scan = noisy(replace(protocol, errors=(0, 0, 0, 0), ramps=()))
    for shot in shots_of(scan):
        centre = position(shot[-1])[0], protocol.shape[1] // 2
        (line, *_) = (
            line
            for line in scan.lines
            if position(line) == centre and not line.flags & PHASE_CORRECTION
        )
        for navigator in shot[:3]:
            is_alike = navigator.flags & REVERSE == line.flags & REVERSE
            navigator.data[:] = line.data if is_alike else np.roll(line.data[:, ::-1], 1, axis=1)
    return scan


def with_hidden_phases(scan, phase_of_y, flags):
    """Give the lines with these flags a phase that their navigators lack."""
    scan.lines = [
        changed(line, line.data * np.exp(1j * phase_of_y(position(line)[1])))
        if line.flags & (ONLY | PHASE_CORRECTION) == flags
        else line
        for line in scan.lines
    ]
    return scan


@pytest.mark.parametrize("protocol", [VOLUME, Epi((7, 12, 12), shots=2)])
def test_unencoded_navigators_align_the_shots_of_3d_epi(protocol):
    expected, output = noisy(protocol).run(), breathing(noisy(protocol)).run()
    assert distance(output.image, expected.image) < 0.03
    assert output.notes == expected.notes


@pytest.mark.parametrize("point", [None, (1, 5, 7)], ids=["an object", "one partition thick"])
def test_encoded_navigators_leave_the_partitions_their_phase(point):
    protocol = Epi((8, 12, 12), point=point, signal=2000)
    output = with_encoded_navigators(protocol).run()
    assert distance(output.image, np.linalg.norm(protocol.truth, axis=0)) < 0.1


@pytest.mark.parametrize(
    "protocol", [SEGMENTED, Epi((6, 20, 16), (1, 2), "epi", (6, 16), coils=6)], ids=["2D", "3D"]
)
def test_calibration_shots_are_aligned_by_their_lines(protocol):
    expected, shots = noisy(protocol).run(), protocol.steps[1]
    output = with_hidden_phases(noisy(protocol), lambda y: 0.26 * (y % shots), ONLY).run()
    assert not noted(expected, ALIGNED)
    assert noted(output, ALIGNED)
    assert not noted(output, "in doubt")
    assert distance(output.image, expected.image) < 0.02
    assert output.gfactor.mean() == pytest.approx(expected.gfactor.mean(), rel=0.02)


def test_a_phase_so_large_that_it_might_be_a_shift_gives_a_warning():
    protocol = replace(SEGMENTED, steps=(1, 2))
    output = with_hidden_phases(noisy(protocol), lambda y: 2.5 * (y % 2), ONLY).run()
    assert noted(output, "in doubt")
    assert distance(output.image, noisy(protocol).run().image) < 0.02


@pytest.mark.parametrize("step", [1, 2])
def test_imaging_shots_are_aligned_by_their_lines(step):
    protocol = replace(SEGMENTED, steps=(1, step), calibration="flash", shots=2)
    output = with_hidden_phases(noisy(protocol), lambda y: 0.5 * (y // step % 2), 0).run()
    assert noted(output, "the shots of some EPI images differ in phase")
    assert distance(output.image, noisy(protocol).run().image) < 0.02


@pytest.mark.parametrize("signal", [0, 3, 10, 1e5])
def test_shots_that_agree_are_left_alone_at_any_snr(signal):
    assert not noted(noisy(replace(SEGMENTED, shots=2, signal=signal)).run(), "differ in phase")


def test_online_equals_offline():
    scan = with_hidden_phases(breathing(noisy(VOLUME)), lambda y: 0.4 * (y % 2), ONLY)
    online, offline = served(scan)
    assert noted(offline, ALIGNED)
    assert_same_images(online.series, offline.series)


def test_the_noise_map_with_aligned_calibration_shots_is_that_of_impulses():
    scan = noisy(Epi((1, 16, 8), (1, 2), "epi", (1, 16), coils=3))
    output, noise = impulse_noise(with_hidden_phases(scan, lambda y: 0.5 * (y % 2), ONLY))
    assert noted(output, ALIGNED)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)


def test_the_noise_map_with_aligned_3d_shots_is_that_of_impulses():
    protocol = Epi((4, 6, 8), (2, 1), "epi", (4, 6), coils=2)
    output, noise = impulse_noise(breathing(noisy(protocol)))
    assert_close(abs(output.image), abs(noisy(protocol).run().image), 0.05)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)
