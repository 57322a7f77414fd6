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
_LEAST_PROFILES = 4
"""Fewer lines than this, counted over all coils, may have such a peak by chance."""
_TAIL_RATIO = 3
"""The least ratio of energy between the neighbours of that centre and a typical position."""
_SHARPER_RATIO = 1.5
"""An axis is in image space if its FFT is so many times narrower than it is. The ratio is below 1
for the k-space of any but a very thin object."""
_SMALL_OBJECT_SHARE = 0.99
"""The coils do not vary across so thin an object: one mixture has this share of its energy.
The most that a real image with four or more coils had, along x, was 0.981."""
_FEW_COILS, _SHARPER_RATIO_OF_FEW_COILS = 2, 2.5
"""So few coils may see a large object alike too. The ratio alone then decides, with more margin."""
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


@np.errstate(invalid="ignore", over="ignore")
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
        if lines[..., 0].size < _LEAST_PROFILES:
            continue
        if _is_transformed(lines):
            transformed += name
        elif _is_unshifted(relative_energy(lines)):
            unshifted += name
    return Signs(transformed, unshifted)


def _is_transformed(lines: Complexes) -> bool:
    """Say whether (coil, line, position) is in image space: broad, with k-space as its FFT."""
    lines = _scaled(lines)
    spectra = scipy.fft.fft(lines, norm="ortho")
    energy, spectrum = ((abs(each) ** 2).sum(axis=(0, 1)) for each in (lines, spectra))
    if spectrum.max() <= _TAIL_RATIO * np.median(spectrum):
        return False
    # Noise adds the same level to both, and would make both seem broad.
    noise = min(np.quantile(energy, 0.25), np.quantile(spectrum, 0.25))
    energy, spectrum = np.maximum(energy - noise, 0), np.maximum(spectrum - noise, 0)
    has_few_coils = len(lines) <= _FEW_COILS
    ratio = _SHARPER_RATIO_OF_FEW_COILS if has_few_coils else _SHARPER_RATIO
    if _width(energy) <= ratio * _width(spectrum):
        return False
    # The centre of k-space comes out first or in the middle, as the array's maker shifted or not.
    central_quarter = abs(centred(len(spectrum))) <= len(spectrum) / 8
    near_centre = max(
        spectrum[central_quarter].sum(), scipy.fft.fftshift(spectrum)[central_quarter].sum()
    )
    if near_centre <= _LEAST_NEAR_CENTRE * spectrum.sum():
        return False
    return has_few_coils or not _coils_see_alike(spectra, spectrum)


def _coils_see_alike(lines: Complexes, energy: Reals) -> bool:
    """Say whether the coils differ only by a factor within each line, around its `energy` peak."""

    def covariances(positions: Bools) -> Complexes:
        samples = lines[..., positions].swapaxes(0, 1)  # (line, coil, position)
        return samples @ samples.conj().swapaxes(1, 2) / positions.sum()

    in_peak = energy > energy.max() / PEAK_RATIO
    noise = covariances(energy <= np.median(energy)).mean(axis=0)
    eigenvalues = np.linalg.eigvalsh(covariances(in_peak) - noise)
    return bool(eigenvalues[:, -1].sum() > _SMALL_OBJECT_SHARE * eigenvalues.sum())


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
    return float(energy.sum() ** 2 / (energy**2).sum()) if energy.any() else 0


def _is_unshifted(energy: Reals) -> bool:
    """Say whether a peak lies across the two ends. That of partial Fourier is near one end only."""
    if not energy.any():
        return False
    typical, end = np.median(energy[energy > 0]), max(2, len(energy) // 16 + 1)
    weaker_end, stronger_end = sorted([energy[:end].max(), energy[-end:].max()])
    is_peak = stronger_end == energy.max() and stronger_end > PEAK_RATIO * typical
    return bool(is_peak and weaker_end > _TAIL_RATIO * typical)
