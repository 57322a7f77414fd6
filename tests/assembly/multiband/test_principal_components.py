"""Multiband scans behind a stage that acts as Gadgetron's PCACoilGadget does."""

import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.running import run
from tests.support.stock import through_pca

SCAN = Simulation(
    (32, 48, 1),
    12,
    "2x1",
    (24, 1),
    snr=50,
    oversampling=2,
    noise_lines=0,
    slices=6,
    repetitions=4,
    epi=Epi(),
    multiband=Multiband(3, 1 / 3),
)


@pytest.mark.parametrize(
    ("buffered_lines", "finding"),
    [(100, "only 2 slices have lines"), (24, "no groups of 3")],
    ids=["references held back", "references mixed otherwise"],
)
def test_the_refusal_names_the_gadget(buffered_lines, finding):
    with pytest.raises(ExactGrappaError, match=f"{finding}.*PCACoilGadget") as refusal:
        run(SCAN.header(), through_pca(SCAN.acquisitions(), buffered_lines))
    assert "multiband=off" not in str(refusal.value)


def test_physical_coils_are_not_blamed():
    lines = (line for line in SCAN.acquisitions() if line.idx.slice < 2)
    with pytest.raises(ExactGrappaError, match="multiband=off") as refusal:
        run(SCAN.header(), lines)
    assert "PCA" not in str(refusal.value)
