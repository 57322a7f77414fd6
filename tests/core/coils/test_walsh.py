"""Walsh's combination keeps the signal, and its phase is smooth."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.core.kspace.patterns import acs_mask, lattice
from exact_grappa.tools.simulate.phantom import phantom
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.quality import rss
from tests.support.running import shared


def image_of(kspace, separate=False):
    shape = kspace.shape[1:3]
    acs, mask = acs_mask(shape, 24, 24, False), lattice(shape, 2, 1)
    calibration = kspace[:, :, acs.any(axis=0)] if separate else acs
    model = exact_grappa.fit(
        kspace,
        mask if separate else mask | acs,
        covariance=np.eye(len(kspace)),
        calibration=calibration,
    )
    return exact_grappa.apply(model, kspace)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("shift", [(0, 22), (0, -40), (10, 0), (-8, 22)])
def test_an_echo_off_centre(shift, separate):
    kspace = np.roll(Simulation((128, 64, 1), 12).kspace(), shift, (2, 3))
    truth = rss(kspace)
    kept = (abs(image_of(kspace, separate)) / truth)[truth > 0.25 * truth.max()]
    assert np.percentile(kept, 1) > 0.9
    assert kept.mean() > 0.97


@pytest.mark.parametrize(
    ("matrix", "coils"), [((48, 48, 1), 8), ((48, 48, 1), 32), ((24, 24, 24), 16)]
)
def test_the_phase_has_no_singular_point_in_the_object(matrix, coils):
    """Each coil's phase turns with its place on the ring, so their sum cancels in the middle."""
    scan = Simulation(matrix, coils)
    kspace, body = scan.kspace(), phantom(scan.shape)
    model = exact_grappa.fit(kspace, np.ones(scan.shape[:2]), covariance=np.eye(coils))
    added = exact_grappa.apply(model, kspace) * body.conj()
    inside = abs(body) > 0.1
    for axis in np.flatnonzero(np.array(scan.shape) > 1):
        step = np.angle(added * np.roll(added, 1, axis).conj())
        # Around a singular point, the four steps add up to a whole turn.
        assert abs(step[inside & np.roll(inside, 1, axis)]).max() < np.pi / 4


def test_a_real_brain_keeps_its_signal():
    whole = np.fromfile(shared("data/brain_kykz.cfl"), np.complex64).reshape(8, 180, 230, 1)
    truth = rss(whole)
    assert np.percentile((abs(image_of(whole)) / truth)[truth > 0.2 * truth.max()], 1) > 0.85
