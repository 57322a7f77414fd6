"""The g-factor of unregularized SENSE (Pruessmann et al., MRM 42:952), which coil papers quote.

A lattice in k-space folds R voxels onto each other. With their sensitivities as the columns of E,
and G the noise covariance,

    g_i = sqrt([(E^H G^-1 E)^-1]_ii [E^H G^-1 E]_ii)

No weights are fitted, so this g depends on the coil, the pattern and the object's outline alone.
"""

import math

import numpy as np

from exact_grappa.common.pattern_names import LatticeName
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, safe_divide
from exact_grappa.core.coils.prewhitening import Prewhitening

LARGEST_G = 1000
"""Separates a poorly conditioned matrix from a singular one. Here a voxel shares all but 1e-6 of
its power with the others, which is a few times the rounding error of single precision."""
_DIAGONAL_LOAD = 1e-12
"""Lets a singular matrix be inverted. It changes a g of `LARGEST_G` by less than 1e-6 of itself."""


def foldable_shape(shape: tuple[int, int], lattice: LatticeName) -> tuple[int, int]:
    """Round a (y, z) size up to the next at which a lattice folds voxels exactly onto voxels."""
    size_y, size_z = shape
    # A CAIPIRINHA shift also moves the aliases along y, by a fraction of their distance.
    period_y = lattice.step_y * lattice.step_z // math.gcd(lattice.shift, lattice.step_z)
    return size_y + -size_y % period_y, size_z + -size_z % lattice.step_z


def _folding_voxels(size_y: int, size_z: int, lattice: LatticeName) -> tuple[Ints, Ints]:
    """Return the y and the z of each group of voxels that fold together, both (group, R).

    Two voxels fold together if every acquired line gives them the same phase.
    """
    step_y, step_z, shift = lattice
    first_y, first_z = np.indices((size_y // step_y, size_z // step_z)).reshape(2, -1, 1)
    alias_y, alias_z = np.indices((step_y, step_z)).reshape(2, 1, -1)
    y = first_y + (alias_y * step_z - alias_z * shift) * size_y // (step_y * step_z)
    return y % size_y, first_z + alias_z * size_z // step_z


def sense_gfactor(
    sensitivities: Complexes, covariance: Complexes, inside: Bools, lattice: LatticeName
) -> Reals:
    """Return the SENSE g-factor of a lattice along y and z.

    Args:
        sensitivities: (x, y, z, coil), over the whole encoded field of view. Each voxel's vector
            may have any scale and phase. The sizes along y and z must be a `foldable_shape`.
        covariance: (coil, coil): E[n n^H]. Dead and duplicated channels are left out.
        inside: (x, y, z): the voxels of the object. The others are left out of the unfolding.
        lattice: The sampling pattern.

    Returns:
        g, (x, y, z) float32. It is 0 outside the object, and infinite in a voxel that cannot be
        told from those that fold onto it.
    """
    _, size_y, size_z = inside.shape
    if foldable_shape((size_y, size_z), lattice) != (size_y, size_z):
        raise ValueError(f"{lattice} does not divide {size_y} x {size_z} voxels")
    group_y, group_z = _folding_voxels(size_y, size_z, lattice)
    plane, group = np.nonzero(inside[:, group_y, group_z].any(axis=-1))
    voxels = plane[:, None], group_y[group], group_z[group]
    in_object = inside[voxels]

    white = sensitivities[voxels] @ Prewhitening.of(covariance).forward.astype(complex).T
    # With unit columns, the formula's second factor is 1.
    white *= safe_divide(in_object * 1.0, np.linalg.norm(white, axis=-1))[..., None]
    gram = white.conj() @ white.swapaxes(1, 2)
    # A voxel of air keeps a 1 on the diagonal, and so does not affect the others.
    diagonal = np.arange(gram.shape[-1])
    gram[:, diagonal, diagonal] += np.where(in_object, _DIAGONAL_LOAD, 1)
    g = np.sqrt(abs(np.linalg.inv(gram)[:, diagonal, diagonal]))

    gfactor = np.zeros(inside.shape, np.float32)
    gfactor[voxels] = np.where(g > LARGEST_G, np.inf, g * in_object)
    return gfactor
