"""Estimate the coil's sensitivities in a fully sampled volume, and compute the SENSE g of them."""

import numpy as np

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.common.pattern_names import LatticeName
from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.coils.sense import foldable_shape, sense_gfactor
from exact_grappa.core.coils.walsh import fit_walsh
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.grid import Axis, Grid


class Sensitivities:
    """Walsh's vectors of one volume, which can be evaluated at any y and z.

    Args:
        kspace: The fully sampled volume. Its grid spans the whole encoded field of view.
        covariance: The noise covariance, (coil, coil).
    """

    def __init__(self, kspace: SampledKspace, covariance: Complexes) -> None:
        self._grid = kspace.grid
        self._covariance = covariance / covariance.diagonal().real.mean()
        centre, prewhitening = AcsBlock.from_lines(kspace.lines), Prewhitening.of(covariance)
        self._combination = fit_walsh(centre, kspace.grid, prewhitening, all_channels=True)

    def gfactor(self, inside: Bools, lattice: LatticeName) -> Reals:
        """Return the SENSE g of the (z, y, x) object `inside`, as `sense_gfactor` defines it.

        If the pattern does not divide the matrix, a voxel's aliases lie between voxels. g is then
        computed on the next finer grid that it does divide, and read at the nearest voxels.
        """
        z, y, planes = self._grid.z, self._grid.y, self._grid.planes
        size_y, size_z = foldable_shape((y.size, z.size), lattice)
        fine = Grid(Axis(z.lines, size_z, size_z), Axis(y.lines, size_y, size_y), planes)
        in_object = inside[np.ix_(_nearest(size_z, z.size), _nearest(size_y, y.size))].T
        covariance = self._covariance
        gfactor = np.zeros(in_object.shape, np.float32)

        def unfold(x: slice) -> None:
            # The combination m is conj(G^-1 s) up to a factor, so G conj(m) is the sensitivity s.
            combination = self._combination.slab(fine, x).vectors()
            sensitivities = combination.conj() @ covariance.T.astype(np.complex64)
            gfactor[x] = sense_gfactor(sensitivities, covariance, in_object[x], lattice)

        for_each("SENSE", unfold, slabs(planes, 16 * size_y * size_z * len(covariance)))
        return gfactor.T[np.ix_(_nearest(z.size, size_z), _nearest(y.size, size_y))]


def _nearest(wanted: int, known: int) -> Ints:
    """For each of `wanted` voxels across a field of view, return the nearest of `known` ones."""
    return (np.rint(centred(wanted) * known / wanted).astype(int) + known // 2) % known
