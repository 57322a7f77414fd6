"""Multiband scans behind a stage that acts as Gadgetron's PCACoilGadget does."""

from collections import defaultdict

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.running import run
from tests.support.scans import changed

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


def through_pca(lines, buffered_lines):
    """Hold each slice's first lines, find their principal components, and pass on only those."""
    held, mixing = defaultdict(list), {}
    for line in lines:
        counter = line.idx.slice
        held[counter].append(line)
        is_due = len(held[counter]) >= buffered_lines or line.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE)
        if counter not in mixing and is_due:
            centre = slice(line.center_sample - 8, line.center_sample + 8)
            samples = np.hstack([each.data[:, centre] for each in held[counter]])
            mixing[counter] = np.linalg.eigh(np.cov(samples))[1][:, ::-1].conj().T
        if counter in mixing:
            yield from (changed(each, mixing[counter] @ each.data) for each in held.pop(counter))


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
