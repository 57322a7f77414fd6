"""How much noise the fit adds, which the exact maps leave out by taking the weights as fixed.

A replica's ACS carries the scan's noise and its own, and noisier lines give gentler
weights. So the baseline is not the scan's model, but each replica's, applied to fresh noise.

The scan's own noise d - s stays the same in all replicas, so the changing models act on it as if it
were signal, which true repetitions lack. One more fixed draw n measures that surplus, as
Var|m(d + n)| - Var|m(d)| over the models m, and it is subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.assembly.multiband.separation import Reference
from exact_grappa.calibration.calibration import Calibration
from exact_grappa.calibration.solver import Solver
from exact_grappa.calibration.weighting import filtered_lines
from exact_grappa.core.arrays import Bools, Reals, ratio
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import SliceGroup
from exact_grappa.gadgets.calibrate import fit_volume
from exact_grappa.tools.foreground import inside_object
from exact_grappa.tools.verify.fitted_volume import FittedVolume
from exact_grappa.tools.verify.replicas import each_replica, noise_lines, within_memory

_COPIES = 8
"""About how many copies of the samples and of the image a replica holds at once."""


@dataclass(frozen=True)
class AddedNoise:
    """The magnitude's standard deviation with refitting over that without, less 1."""

    inside: float | None
    outside: float | None
    """None where there is no such voxel."""


def _fingerprints(lines: Lines) -> list[int]:
    return [
        hash(piece[:, line].tobytes()) for piece in lines.pieces for line in range(piece.shape[1])
    ]


def _plus(lines: Lines, noise: Lines) -> Lines:
    """Add noise that has the lines' order."""
    return Lines(lines.positions, (lines.slab(slice(None)) + noise.slab(slice(None)),))


class Refitter:
    """Adds noise to a volume and to its ACS."""

    def __init__(self, fitted: FittedVolume, seed: int = 0) -> None:
        self._fitted, self._pending = fitted, fitted.pending
        lines = self._pending.volume.lines
        self._variance = self._pending.volume.sampling.variance[tuple(lines.positions.T)]
        # Calibration lines are placed only up to a shift, so their samples identify them.
        rows = {fingerprint: row for row, fingerprint in enumerate(_fingerprints(lines))}
        own = _fingerprints(self._pending.acs.lines)
        self._rows = np.array([rows.get(fingerprint, -1) for fingerprint in own])
        correlation = fitted.volume.model.correlation
        self._root = correlation and correlation.root()
        self._once_more = self._noisy(lines, self._variance, np.random.default_rng([seed, 1]))

    def _noisy(self, lines: Lines, variance: Reals, rng: np.random.Generator) -> Lines:
        covariance, profile = (
            self._pending.noise.covariance,
            self._fitted.volume.model.acquired_variance,
        )
        noise = noise_lines(lines.positions, variance, profile, covariance, rng, self._root)
        return _plus(lines, noise)

    def noisy_lines(self, rng: np.random.Generator) -> tuple[Lines, Lines]:
        """Return the volume's lines and the ACS. Lines in both get the same noise."""
        source, shared = self._pending.acs.lines, self._rows >= 0
        lines = self._noisy(self._pending.volume.lines, self._variance, rng)
        acs = self._noisy(source, np.full(len(shared), self._variance.max()), rng)
        acs.pieces[0][:, shared] = lines.pieces[0][:, self._rows[shared]]
        return lines, acs

    def _noisy_group(self, acs: Lines, rng: np.random.Generator) -> SliceGroup:
        """Return the slice's noisy `acs`, with the references of those excited at the same time."""
        if not isinstance(reference := self._pending.acs, Reference):
            return SliceGroup((acs,))
        variance = np.full(len(acs.positions), self._variance.max())
        references = (
            acs if member == reference.member else self._noisy(lines, variance, rng)
            for member, lines in enumerate(reference.group.references)
        )
        return replace(reference.group, references=tuple(references))

    def replica(self, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """Refit, and return three magnitudes and a sample of the variance at fixed weights.

        The magnitudes, (3, z, y, x), are of the replica, of the scan, and of the scan plus n.
        """
        pending, intake = self._pending, self._fitted.intake
        lines, acs = self.noisy_lines(rng)
        grid, settings = pending.volume.geometry.grid, intake.settings
        group, member = self._noisy_group(acs, rng), pending.calibration.member
        solver = Solver(group, pending.noise.covariance, grid, settings, lambda _: None)
        calibration = Calibration(solver, member, pending.calibration)
        noisy = replace(
            pending, volume=replace(pending.volume, lines=lines), calibration=calibration
        )
        volume = fit_volume(noisy, intake, self._fitted.number, self._fitted.context)

        def magnitude(samples: Lines) -> Reals:
            ready = filtered_lines(samples.mixed(calibration.compression), volume.model, pending)
            return reconstruct_image(volume.model, ready, magnitude=True).astype(float)

        scan = pending.volume.lines
        first, second = (magnitude(self._noisy(scan, self._variance, rng)) for _ in range(2))
        magnitudes = np.array([magnitude(each) for each in (lines, scan, self._once_more)])
        return magnitudes, (first - second) ** 2 / 2


def added_by_refitting(fitted: FittedVolume, count: int, seed: int) -> AddedNoise:
    """Refit the compression, the weights and the combination on each of `count` replicas."""
    image = reconstruct_image(fitted.volume.model, fitted.volume.lines, magnitude=True)
    total, squares = np.zeros((2, 3, *image.shape))
    fixed, replica = np.zeros(image.shape), Refitter(fitted, seed).replica
    samples = sum(piece.nbytes for piece in fitted.pending.volume.lines.pieces)
    with within_memory(_COPIES * (samples + fixed.nbytes)):
        for magnitudes, variance in each_replica("refitting", replica, count, seed):
            total += magnitudes - image
            squares += (magnitudes - image) ** 2
            fixed += variance / count
    refitted, scan, noisier_scan = (squares - total**2 / count) / (count - 1)
    varying = refitted - (noisier_scan - scan)
    weight = ratio(np.ones(image.shape), fitted.maps.noise.astype(float) ** 2)

    def pooled(where: Bools) -> float | None:
        baseline, seen = ((each * weight)[where].sum() for each in (fixed, varying))
        return float(np.sqrt(max(0, seen) / baseline) - 1) if baseline else None

    inside = inside_object(image, fitted.maps.noise)
    return AddedNoise(pooled(inside), pooled(~inside))
