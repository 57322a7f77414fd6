"""The outline of the object: the voxels that SENSE must unfold, and that the figures cover.

A threshold alone would make the SENSE g depend on the scan. At a low SNR it drops dark tissue,
whose aliases then cost nothing, and it admits specks of noise in the air. So specks are removed,
and whatever the object encloses is added.
"""

import numpy as np
import scipy.ndimage

from exact_grappa.core.arrays import Bools

_LARGEST_SPECK = 9
"""Voxels. One voxel of air in 90 passes the threshold by chance, and they seldom touch: a cluster
of ten is not expected in a clinical volume."""


def outlined(bright: Bools) -> Bools:
    """Return the whole object, given the (z, y, x) voxels of a volume that stand out from air."""
    clusters, _ = scipy.ndimage.label(bright)
    solid = bright & (np.bincount(clusters.ravel()) > _LARGEST_SPECK)[clusters]
    # Holes are filled plane by plane, since a slab cuts the object open at both ends.
    filled = solid.copy()
    for axis in range(3):
        in_plane = np.expand_dims(scipy.ndimage.generate_binary_structure(2, 1), axis)
        filled |= scipy.ndimage.binary_fill_holes(solid, in_plane)
    return filled
