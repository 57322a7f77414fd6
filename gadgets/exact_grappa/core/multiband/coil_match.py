"""Test hypotheses about collapsed lines by the coils alone, whatever the references' contrast.

A FLASH reference of an EPI scan, or the reference of a diffusion scan, does not sum to the
collapsed lines, but it still shows the coils' sensitivities. A voxel of the collapsed image is the
sum of a few voxels of each slice. Its vector of coil values must therefore be a combination of the
references' vectors at those voxels, as in SENSE:

    collapsed(x, t) = sum_j sum_k a_jk(x, t) reference_j(x, (t + shift_j + k) / R) + residual(x, t)

t is the position in the aliased field of view, and k counts the R aliases of in-plane acceleration.
Every voxel has factors a of its own, so contrast and phase do not matter. That makes the test
slower and less sharp than that of `slice_match.py`, which is therefore tried first.
"""

import math
from collections.abc import Sequence

import numpy as np

from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.kspace.acs import echo_line
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips
from exact_grappa.core.multiband.slice_match import Match, common_lines, lines_at, noise_variance

_REACH = 16
"""The lines that are used on each side of the echo. Sensitivities are smooth, so further lines add
mostly noise."""
_COLUMNS, _ROWS = 10, 24
"""The voxels that are compared along x, and along the full field of view in y. They bound the time
that each hypothesis takes."""
_MOST_AVERAGED = 4
"""Up to this many neighbouring x planes are averaged into a column, to lower its noise. Over more,
the sensitivities would change."""
_RIDGE = 1e-3
"""Relative to the references' mean power in a voxel. A reference that is far weaker in some voxel
shows only noise there, and explains nothing."""
_LEAST_FREE_SHARE = 0.25
"""Even with more aliases than coils, some are outside the object or alike, and absorb nothing."""


def _columns(planes: int) -> Ints:
    """Return the x planes that are averaged into each of some evenly spaced columns."""
    spacing = math.ceil(planes / _COLUMNS)
    width = int(np.clip(spacing // 3, 1, _MOST_AVERAGED))
    return np.add.outer(np.arange(spacing // 2, planes - width + 1, spacing), np.arange(width))


def _window(y: Ints) -> Reals:
    """Return a Hann window over the lines at `y`, which keeps ringing out of the images."""
    return np.sin(np.pi * (y - y[0] + 1) / (np.ptp(y) + 2)) ** 2


def _windowed(lines: Lines, y: Ints) -> Complexes:
    """Return the lines at `y` under their window, (column, line, coil) complex128."""
    samples = lines_at(lines, y)[_columns(lines.planes)].mean(axis=1, dtype=complex)
    return samples * _window(y)[:, None]


def _central(y: Ints, echo: int) -> Ints:
    """Return the y within reach of the one that is nearest to the echo."""
    return y[abs(y - y[abs(y - echo).argmin()]) <= _REACH]


class CoilMatch(Match):
    """Compares the coil values of low-resolution collapsed images with those of the references."""

    clearly_better = 0.6
    """Stricter than for sums, since the misfit also depends on how much of the noise lies in the
    space that a hypothesis spans."""
    negligible = 1e-4
    """Smaller than for sums, since even a wrong hypothesis explains most of the power."""
    origin_gain = 0.9
    """In simulations, a false phase took at most 1 % off the misfit."""

    def __init__(
        self, references: Sequence[Lines], collapsed: Sequence[Lines], lattice: Blips
    ) -> None:
        """Reduce the lines to a few columns."""
        self.slices, self._lattice = len(references), lattice
        echo = round(np.median([echo_line(lines)[1] for lines in collapsed]))
        self._reference_y = _central(common_lines(references), echo)
        y = _central(common_lines(collapsed), echo)
        self._line_numbers = lattice.line_numbers(y)
        rows = math.ceil(_ROWS / lattice.step)
        self._rows = np.arange(rows) / rows

        samples = np.array([_windowed(lines, self._reference_y) for lines in references])
        voxel_power = np.sum(abs(samples) ** 2, axis=(2, 3)).mean()
        self._references = samples / np.sqrt(max(voxel_power, 1e-300))
        self._collapsed = [_windowed(lines, y) for lines in collapsed]
        self._sensitivities: dict[tuple[int, float], Complexes] = {}
        images = (self._collapsed_images(volume, 1) for volume in range(len(collapsed)))
        self.power = np.array([np.sum(abs(image) ** 2) for image in images])
        columns, width = _columns(collapsed[0].planes).shape
        voxel_noise = noise_variance(collapsed[0]) * float(np.sum(_window(y) ** 2)) / width
        self.noise = voxel_noise * columns * rows * collapsed[0].coils

    def free_share(self, factor: int) -> float:
        """See `Match.free_share`. Each alias of each reference takes one coil's dimension."""
        coils = self._references.shape[-1]
        return max(_LEAST_FREE_SHARE, 1 - factor * self._lattice.step / coils)

    def _collapsed_images(self, volume: int, period: int) -> Complexes:
        """Return the image of each part of a volume, (column, row, coil, part)."""
        waves = np.exp(2j * np.pi * np.outer(self._rows, self._line_numbers))
        part_of_line = np.eye(period)[self._line_numbers % period]
        by_line = self._collapsed[volume].swapaxes(1, 2)[:, None]
        return by_line @ (waves[..., None] * part_of_line)

    def _reference_images(self, reference: int, shift: float) -> Complexes:
        """Return a reference where it falls on the collapsed image, (column, row, coil, alias)."""
        key = reference, round(shift % 1, 6)
        if key not in self._sensitivities:
            step = self._lattice.step
            places = (self._rows[:, None, None] + shift + np.arange(step)) / step
            waves = np.exp(2j * np.pi * self._reference_y[:, None] * places)
            images = self._references[reference].swapaxes(1, 2)[:, None] @ waves
            self._sensitivities[key] = images.astype(np.complex64)
        return self._sensitivities[key]

    def residuals(self, volume: int, members: Ints, shifts: Reals, period: int) -> Complexes:
        """See `Match.residuals`."""
        parts = self._collapsed_images(volume, period)
        total = np.einsum("xtcp,xtcq->pq", parts.conj(), parts)
        residuals = []
        for hypothesis in zip(members.tolist(), shifts.tolist(), strict=True):
            images = list(map(self._reference_images, *hypothesis))
            vectors = np.concatenate(images, axis=-1, dtype=complex)
            adjoint = vectors.conj().swapaxes(-1, -2)
            normal = adjoint @ vectors + _RIDGE * np.eye(vectors.shape[-1])
            right_sides = adjoint @ parts
            factors = np.linalg.solve(normal, right_sides)
            residuals.append(total - np.einsum("xtip,xtiq->pq", right_sides.conj(), factors))
        return np.array(residuals)
