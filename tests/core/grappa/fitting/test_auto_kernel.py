"""`kernel=auto`."""

import numpy as np
import pytest

from exact_grappa.core.grappa.fitting.kernel import find_layout
from exact_grappa.core.kspace.patterns import acs_mask, parse_pattern
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.quality import Experiment


def layout_of(pattern, shape=(48, 48), acs=(24, 24), coils=8, planes=64):
    centre = acs_mask(shape, *acs, ellipse=False)
    sampling = Sampling.plain(parse_pattern(pattern, shape).mask | centre)
    box = np.ones((min(acs[1], shape[0]), acs[0]), bool)
    return sampling, find_layout(sampling, box, planes, coils, None)


@pytest.mark.parametrize(
    ("pattern", "shape", "size"),
    [
        ("2x1", (1, 96), (3, 3, 1)),
        ("3x1", (1, 96), (3, 5, 1)),
        ("4x1", (1, 96), (3, 7, 1)),
        ("2x2", (48, 48), (3, 3, 3)),
        ("caipi", (48, 48), (3, 3, 3)),
        ("3x1", (48, 48), (3, 5, 3)),
        ("3x3", (48, 48), (3, 5, 5)),
    ],
)
def test_many_coils_get_the_smallest_window_that_surrounds(pattern, shape, size):
    assert layout_of(pattern, shape, coils=32)[1].kernel_size == size


@pytest.mark.parametrize(
    ("pattern", "options", "size"),
    [
        ("2x1", {"shape": (1, 96)}, (7, 7, 1)),
        ("2x2", {"planes": 1, "acs": (32, 32)}, (1, 7, 7)),
        ("2x1", {"shape": (1, 96), "acs": (12, 1)}, (3, 3, 1)),
        ("random:4", {"acs": (8, 4)}, (3, 3, 3)),
    ],
)
def test_few_coils_get_as_much_as_the_acs_determines(pattern, options, size):
    assert layout_of(pattern, **options)[1].kernel_size == size


@pytest.mark.parametrize("acs", [(24, 24), (8, 4)])
@pytest.mark.parametrize("pattern", ["2x2", "vd:4", "random", "random:4", "random:6"])
def test_every_line_is_filled_once_or_counted_in_a_warning(pattern, acs):
    sampling, layout = layout_of(pattern, acs=acs)
    filled = np.zeros(sampling.mask.shape, int)
    for neighbourhood in layout.neighbourhoods:
        np.add.at(filled, tuple(neighbourhood.targets.T), 1)
        sources = (neighbourhood.targets[:, None] + neighbourhood.offsets).reshape(-1, 2)
        assert len(sources) and sources.min() >= 0 and sampling.mask[tuple(sources.T)].all()
    assert (filled <= sampling.missing).all()
    stated = [int(text.split()[0]) for text in map(str, layout.warnings) if "stay zero" in text]
    assert sampling.missing.sum() - filled.sum() == sum(stated)
    assert not stated or (acs == (8, 4) and pattern.startswith("random:"))


@pytest.mark.parametrize("snr", [10, 200])
@pytest.mark.parametrize(
    "scan",
    [
        Simulation((16, 40, 24), 8, "random:4", (8, 4)),
        Simulation((24, 184, 1), 6, "5x1", (15, 1)),
        Simulation((48, 96, 1), 8, "4x1", (12, 1)),
    ],
    ids=["random", "wide gaps", "thin"],
)
def test_a_thin_acs_loses_neither_to_zeros_nor_to_the_smallest_kernel(scan, snr):
    experiment = Experiment.simulated(scan, snr)
    error = experiment.error()
    assert error < experiment.zero_filled_error()
    assert error < 1.15 * experiment.error(kernel="3x3x3")
