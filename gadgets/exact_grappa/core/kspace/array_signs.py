"""Signs that an array is not centred k-space with a fully sampled readout.

An array does not say what it holds, and a wrong guess gives a wrong image without any error. The
readers of array files and Python's `fit` both look for these signs, and word them for their users.

Along each axis, only the few strongest lines are examined. They pass through the centre of k-space,
so they stand out of the noise best, and the checks stay quick on a large array.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools, Complexes, Reals, centred

SHORTEST_AXIS = 8
"""An axis with fewer positions is too short to show a peak."""
PEAK_RATIO = 10
"""The least ratio of energy between the centre of k-space and a typical position."""

_EXAMINED_LINES = 8
"""With so many lines, even one coil's noise has no peak near `PEAK_RATIO`."""
_TAIL_RATIO = 3
"""The least ratio of energy between the neighbours of that centre and a typical position."""
_SHARPER_RATIO = 2.5
"""An axis is in image space if its FFT is so many times more sharply peaked than it is. The ratio
is 1 for noise, and below 1 for k-space unless the object is only a few voxels wide."""
_LEAST_NEAR_CENTRE = 0.5
"""That FFT must also look like k-space, with this share of its energy in its central quarter."""
_MOST_GAPS = 0.05
"""The share of a readout that may be zero by chance, or because spikes were blanked."""


@dataclass(frozen=True)
class Signs:
    """The axes along which an array is not centred k-space, each as letters from "zyx".

    Attributes:
        transformed: The axes that are in image space. "x" alone is hybrid space.
        unshifted: The axes that are k-space with its centre at their ends, as an FFT leaves it.
    """

    transformed: str = ""
    unshifted: str = ""

    def describe_transformed(self, listed: Callable[[str], str]) -> str:
        """Continue a sentence about the array. `listed` gives the user's names for some axes."""
        space = "hybrid space" if self.transformed == "x" else "image space"
        return (
            f"seems to be in {space}, not k-space, along axis {listed(self.transformed)}: its "
            "energy is spread out there, while its Fourier transform has the central peak of "
            "k-space. Unless the object is only a few voxels wide, the image and the maps are "
            "wrong; apply a centred forward FFT along each such axis first"
        )


def find_signs(kspace: NDArray[Any]) -> Signs:
    """Examine a (coil, z, y, x) array. Samples that are not finite count as zeros."""
    magnitude = _scaled(abs(kspace[len(kspace) // 2]))
    power = np.square(magnitude, out=magnitude)
    transformed = unshifted = ""
    for axis, name in enumerate("zyx"):
        if power.shape[axis] < SHORTEST_AXIS:
            continue
        line_energy = power.sum(axis)
        strongest = np.argsort(line_energy, axis=None)[-_EXAMINED_LINES:]
        rows, columns = np.unravel_index(strongest, line_energy.shape)
        lines = np.moveaxis(kspace, 1 + axis, -1)[:, rows, columns].astype(complex)
        if is_transformed(lines):
            transformed += name
        elif _is_unshifted(relative_energy(lines)):
            unshifted += name
    return Signs(transformed, unshifted)


def is_transformed(lines: Complexes) -> bool:
    """Say whether the last axis is in image space: broad itself, while its FFT is like k-space."""
    lines = _scaled(lines)
    if not lines.any():
        return False
    energy, spectrum = relative_energy(lines), relative_energy(scipy.fft.fft(lines))
    is_sharper = _width(energy) > _SHARPER_RATIO * _width(spectrum)
    # The centre of k-space comes out first or in the middle, as the array's maker shifted or not.
    central_quarter = abs(centred(len(spectrum))) <= len(spectrum) / 8
    near_centre = max(
        spectrum[central_quarter].sum(), scipy.fft.fftshift(spectrum)[central_quarter].sum()
    )
    return bool(is_sharper and near_centre > _LEAST_NEAR_CENTRE * spectrum.sum())


def has_gaps(present: Bools) -> bool:
    """Say whether the last axis is undersampled, given a mask of the samples that exist.

    Only gaps between samples count. Missing ends are an asymmetric echo, and no gap.
    """
    lines = present[present.any(axis=-1)]
    leading_zeros = lines.argmax(axis=1)
    trailing_zeros = lines[:, ::-1].argmax(axis=1)
    spans = lines.shape[1] - leading_zeros - trailing_zeros
    return bool(lines.sum() < (1 - _MOST_GAPS) * spans.sum())


def _scaled(values: NDArray[Any]) -> NDArray[Any]:
    """Return a copy whose largest magnitude is 1 or 0, so that its squares cannot overflow."""
    finite = np.where(np.isfinite(values), values, 0)
    peak = abs(finite).max()
    return finite / (peak if peak else 1.0)


def relative_energy(lines: Complexes) -> Reals:
    """Return the relative energy at each position of the last axis."""
    return (abs(_scaled(lines)) ** 2).reshape(-1, lines.shape[-1]).sum(axis=0)


def _width(energy: Reals) -> float:
    """Return the number of positions that share the energy: 1 for a spike, and all if level."""
    return float(energy.sum() ** 2 / (energy**2).sum())


def _is_unshifted(energy: Reals) -> bool:
    """Say whether a peak lies across the two ends. That of partial Fourier is near one end only."""
    if not energy.any():
        return False
    typical, end = np.median(energy[energy > 0]), max(2, len(energy) // 16 + 1)
    weaker_end, stronger_end = sorted([energy[:end].max(), energy[-end:].max()])
    is_peak = stronger_end == energy.max() and stronger_end > PEAK_RATIO * typical
    return bool(is_peak and weaker_end > _TAIL_RATIO * typical)
