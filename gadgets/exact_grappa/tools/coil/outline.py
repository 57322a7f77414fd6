"""The outline of the object: the voxels that SENSE must unfold, and that the figures cover.

A threshold alone would make the SENSE g depend on the scan. At a low SNR it drops dark tissue,
whose aliases then cost nothing, and it admits specks of noise in the air. With partial Fourier it
admits a blurred rim. So specks and the rim are removed, and whatever the object encloses is added.
"""

import numpy as np
import scipy.ndimage

from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.foreground import inside_object

_LARGEST_SPECK = 9
"""Voxels. One voxel of air in 90 passes the threshold by chance, and they seldom touch: a cluster
of ten is not expected in a clinical volume."""
_RIM_LEVEL, _RIM_WINDOW = 1 / 3, 5
"""The rim is under this share of the brightest voxel in a window of this side. In simulations with
5/8 to 6/8 of k-space along one or two axes, that gave the object's size to 1 % from a matrix of 40.
With a share of 1/4 it was up to 7 % too large."""


def find_objects(images: Reals, noise: Reals, is_zero_filled: bool) -> list[Bools]:
    """Return the (z, y, x) object of each slice or slab.

    Args:
        images: The magnitude, (volume, z, y, x).
        noise: Its noise map.
        is_zero_filled: Whether part of k-space is empty, which smears the edges into the air.
    """
    # One threshold serves all slices, since a slice beyond the object has no level of its own.
    bright = inside_object(images, noise)
    if is_zero_filled:
        window = 1, _RIM_WINDOW, _RIM_WINDOW, _RIM_WINDOW
        bright &= images > _RIM_LEVEL * scipy.ndimage.maximum_filter(images, window)
    return [_solid(volume) for volume in bright]


def _solid(bright: Bools) -> Bools:
    """Remove the specks of a (z, y, x) mask, and fill its holes."""
    clusters, _ = scipy.ndimage.label(bright)
    without_specks = bright & (np.bincount(clusters.ravel()) > _LARGEST_SPECK)[clusters]
    # Holes are filled plane by plane, since a slab cuts the object open at both ends.
    filled = without_specks.copy()
    for axis in range(3):
        in_plane = np.expand_dims(scipy.ndimage.generate_binary_structure(2, 1), axis)
        filled |= scipy.ndimage.binary_fill_holes(without_specks, in_plane)
    return filled
