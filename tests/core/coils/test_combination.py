"""The savings along the longer axis, against the plain sum over coils."""

import numpy as np
import pytest

from exact_grappa.core.coils.walsh import WalshCombination
from exact_grappa.core.kspace.grid import Axis, Grid
from tests.support.running import assert_close

GRIDS = {
    "2D": Grid.plain(1, 61, 5),
    "y is longer": Grid.plain(7, 40, 5),
    "z is longer": Grid.plain(33, 6, 5),
    "padded and cropped": Grid(Axis(4, 6, 5), Axis(30, 64, 41), 5),
    "coarser": Grid(Axis(1, 1, 1), Axis(40, 12, 9), 5),
}


def normal(*shape):
    return (np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def walsh(grid):
    vectors = 2 + normal(*(min(24, axis.lines) for axis in (grid.x, grid.y, grid.z)), 3)
    basis = np.eye(4, 3, dtype=np.complex64) + normal(len(vectors), 4, 3) / 8
    precision = np.diag([1, 2, 3, 4]).astype(np.complex64)
    return WalshCombination(vectors, basis, precision, np.ones(4, np.complex64))


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_combining_the_channels_gives_the_image(grid):
    slab = walsh(grid).slab(grid, slice(1, 4))
    spectra = normal(3, grid.outer.size, grid.inner.padded, 4)
    images = np.fft.ifft(spectra, axis=2, norm="forward")[:, :, : grid.inner.size]
    channels = spectra @ slab.projection[:, None]
    assert_close(slab.combine(channels), (slab.vectors() * grid.oriented(images)).sum(axis=3), 1e-5)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_a_plane_is_the_same_in_any_slab(grid):
    combination = walsh(grid)
    parts = [combination.slab(grid, planes).vectors() for planes in (slice(0, 2), slice(2, 5))]
    odd_planes = combination.slab(grid, slice(1, None, 2))
    assert_close(odd_planes.vectors(), np.concatenate(parts)[1::2], 1e-5)
