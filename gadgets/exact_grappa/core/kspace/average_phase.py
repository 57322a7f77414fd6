"""Find out whether the averages of a volume agree in phase, so that they may be summed.

Motion during diffusion encoding, or a drifting field, gives each average a phase of its own, and a
complex sum then loses signal. Two averages are compared as coarse coil images a and b, made from
the central lines that both have. With p = sum over coils of conj(a) b in each voxel, the *misfit*

    sum over voxels of |p| - Re p  =  sum of |p| (1 - cos(phase difference))

grows with a difference in phase, and not with one in magnitude. Noise gives a misfit too. It is
measured on the same images, with their difference replaced by that of the outermost lines, where
there is little but noise. So no noise measurement is needed, and the coils may be correlated.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Complexes, Ints, distinct_rows, indices_by_label
from exact_grappa.core.kspace.centre_samples import (
    centre_samples,
    line_amplitudes,
    outwards_from_peak,
)
from exact_grappa.core.kspace.lines import Lines

HARMLESS_PHASE = 0.2
"""In radians, as an RMS over the object. Two averages that differ by less lose under 0.5 % of their
signal in a sum. At a high SNR far smaller differences are beyond the noise, and do no harm."""

_LINES_2D, _LINES_3D = 24, 192
"""The central lines that make a coarse image. More would add noise, and hardly any signal."""
_LEAST_SHARED_LINES = 4
"""Fewer lines than this do not split into central ones and outer ones."""
_CHANCE_BY_WIDTH = {1: 12, 3: 26}
"""Between averages that agree, the logarithm of the misfit over that of noise stays below this over
sqrt(samples): about six standard deviations in simulations. The key is the width, in voxels, over
which p is averaged first. Single voxels follow a steep phase, and groups show one at a low SNR."""
_MOST_VOXELS = 2**12
"""Bounds the (z, y) size of a coarse image. Only lines that are scattered widely exceed it."""


def _pairs(positions: Ints, averages: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield the rows at which an earlier average and a later one have the same positions.

    Each average is paired with the one that was first to acquire most of its positions.
    """
    _, place = distinct_rows(positions)
    by_average = np.argsort(averages, kind="stable")
    first_row = by_average[np.unique(place[by_average], return_index=True)[1]]
    for rows in indices_by_label(averages):
        partners = first_row[place[rows]]
        is_repeat = averages[partners] != averages[rows]
        if is_repeat.sum() >= _LEAST_SHARED_LINES:
            earlier = np.bincount(averages[partners[is_repeat]]).argmax()
            is_shared = averages[partners] == earlier
            yield partners[is_shared], rows[is_shared]


def _coil_images(samples: Complexes, places: Ints) -> Complexes:
    """Transform (kx, line, coil) samples at (line, 2) places into (x, z, y, coil) images."""
    depth, height = places.max(axis=0) + 1
    kspace = np.zeros((len(samples), depth, height, samples.shape[2]), np.complex64)
    kspace[:, places[:, 0], places[:, 1]] = samples
    return np.asarray(scipy.fft.ifftn(kspace, axes=(0, 1, 2)), complex)


def _misfit(mean: Complexes, half_difference: Complexes, width: int) -> tuple[float, float]:
    """Return the misfit of the images `mean` -/+ `half_difference`, and their sum of |p|.

    The products p are first averaged over `width` voxels along x and y.
    """
    import scipy.ndimage  # It is slow to import, and a scan without averages does not need it.

    products = ((mean - half_difference).conj() * (mean + half_difference)).sum(axis=-1)
    products = scipy.ndimage.uniform_filter(products, (width, 1, width), mode="wrap")
    total = float(abs(products).sum())
    return total - float(products.real.sum()), total


def _differ(lines: Lines, first: Ints, second: Ints) -> bool:
    """Compare two averages, given their rows in `lines` from the centre of k-space outwards."""
    is_3d = np.ptp(lines.positions[first, 0]) > 0
    count = min(len(first) // 2, _LINES_3D if is_3d else _LINES_2D)
    places = lines.positions[first[:count]]
    places = places - places.min(axis=0)
    places //= np.maximum(np.gcd.reduce(places, axis=0), 1)  # A lattice gives a folded image.
    if np.prod(places.max(axis=0) + 1) > _MOST_VOXELS:
        return False

    rows = np.concatenate([first[:count], second[:count], first[-count:], second[-count:]])
    a, b, outer_a, outer_b = np.split(centre_samples(lines, rows), 4, axis=1)
    mean = _coil_images((a + b) / 2, places)
    difference = _coil_images((b - a) / 2, places)
    noise = _coil_images((outer_b - outer_a) / 2, places)
    for width, chance in _CHANCE_BY_WIDTH.items():
        misfit, total = _misfit(mean, difference, width)
        # Noise is as likely at any phase, so turning it gives a second, independent misfit.
        of_noise = (_misfit(mean, noise, width)[0] + _misfit(mean, 1j * noise, width)[0]) / 2
        is_beyond_noise = misfit > of_noise * np.exp(chance / np.sqrt(count * len(a)))
        if is_beyond_noise and misfit - of_noise > total * (1 - np.cos(HARMLESS_PHASE)):
            return True
    return False


def differ_in_phase(lines: Lines, averages: Ints) -> bool:
    """Say whether any averages differ in phase beyond their noise, and by `HARMLESS_PHASE` or more.

    Averages that share no lines are not compared.

    Args:
        lines: The lines of all averages of one volume.
        averages: (line,): the average that each line belongs to.
    """
    amplitudes = line_amplitudes(lines)
    for first, second in _pairs(lines.positions, averages):
        order = outwards_from_peak(lines.positions[first], amplitudes[first] + amplitudes[second])
        if _differ(lines, first[order], second[order]):
            return True
    return False
