"""The aliasing that GRAPPA weights leave and the detail that they keep, on unseen ACS data.

The x planes of the ACS are split: weights are fitted on some, and tried on others.
Each block of missing lines is predicted as if it lay at the ACS's rim, on its own side of
k-space, where the truth is known. The errors are scaled to the signal at the block's real place,
transformed and combined like an image, and summed over the object. The same is done to noise
alone, and subtracted, because the exact maps already account for that. The detail is the
predictions' gain, their projection on the truth, in the outer lines.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Ints,
    Reals,
    centred,
    indices_by_label,
    outer_product_sum,
    real_dot,
)
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.acs import AcsBlock, placements
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.tools.plan.survey import FALL_OFF, Survey
from exact_grappa.tools.simulate.simulation import complex_noise

_FITTED_PLANES = 24
_FEWEST_TRIED = 3
_TRIED_LINES = 24_000
_BLOCKS_ACROSS = 3


@dataclass(frozen=True, eq=False)
class Split:
    """The x planes to fit on, which are evenly spaced, and others to try the weights on."""

    step: int
    fitted: Ints
    tried: Ints

    @classmethod
    def of(cls, inside: Bools) -> "Split":
        """Split the planes of a (z, y, x) object. Those tried lie midway between fitted ones."""
        planes, occupied = inside.shape[2], np.asarray(inside.any(axis=(0, 1)))
        step = max(2, int(occupied.sum()) // _FITTED_PLANES)
        between = np.arange(step // 2, planes, step)
        between = between[occupied[between]]
        count = min(max(_TRIED_LINES // inside[..., 0].size, _FEWEST_TRIED), len(between))
        chosen = (2 * np.arange(count) + 1) * len(between) // (2 * count)
        return cls(step, np.arange(0, planes, step), between[chosen])

    def training(self, acs: AcsBlock) -> AcsBlock:
        """Return the part of an ACS to fit on."""
        return AcsBlock(acs.mask, acs.data[self.fitted])

    @property
    def tried_positions(self) -> Reals:
        """Where the tried planes lie in the field of view of the fitted ones."""
        return (self.tried / self.step - len(self.fitted) // 2) / len(self.fitted)


def outer_lines(support: Bools) -> Bools:
    """Mark the (z, y) lines that hold the fine detail: those past half way to the matrix's edge."""
    radius = np.hypot(*np.ix_(*(centred(size) / size for size in support.shape)))
    return support & (radius >= 1 / 4)


def _signal_profile(lines: Lines, noise: float, radius: Reals) -> Reals:
    """Return the signal power to expect in each line, (z, y), from its `radius`, (z, y)."""
    wide = (piece.astype(complex) for piece in lines.pieces)
    power = np.concatenate([real_dot(piece, piece).mean(axis=0) for piece in wide]) - noise
    level = np.log(radius[tuple(lines.positions.T)])
    rings = indices_by_label(np.floor(4 * level).astype(int))
    at = np.array([level[ring].mean() for ring in rings])
    logs = np.log([max(power[ring].mean(), noise / 100) for ring in rings])
    beyond = np.maximum(np.log(radius) - at[-1], 0)
    return np.exp(np.interp(np.log(radius), at, logs) - FALL_OFF * beyond)


def _acs_noise(acs: AcsBlock, covariance: Complexes) -> Complexes:
    """Return the covariance, lowered if the ACS is quieter: averaged, say, or a short echo."""
    white = acs.data[:, acs.mask] @ Prewhitening.of(covariance).forward.T
    channels, samples = white.shape[-1], white[..., 0].size
    if samples < 16 * channels:
        return covariance
    # Sampling alone lowers the least eigenvalue by this much (Marchenko and Pastur).
    least = np.linalg.eigvalsh(outer_product_sum(white))[0] / (samples**0.5 - channels**0.5) ** 2
    return covariance * np.clip(least / covariance.diagonal().real.mean(), 1e-6, 1)


class HeldOut:
    """Tries weights on the held-out planes of one survey."""

    def __init__(self, survey: Survey, split: Split) -> None:
        acs, shape = survey.calibration.block, survey.support.shape
        self._acs, self._split = acs.mask, split
        covariance = _acs_noise(acs, survey.covariance * survey.line_variance)
        data = acs.data[split.tried].reshape(len(split.tried), acs.mask.size, -1)
        noise = complex_noise(data.swapaxes(1, 2).shape, covariance, np.random.default_rng(0))
        self._samples = np.stack([data, noise.swapaxes(1, 2)])
        """(data or noise, x, line of the ACS's box, coil)."""

        frequency = np.ix_(*(centred(n) * d for n, d in zip(shape, survey.spacing, strict=True)))
        radius = np.hypot(np.hypot(*frequency), min(survey.spacing) / 2)
        known = acs.lines().moved(survey.corner)
        self._known = _signal_profile(known, np.trace(covariance).real, radius)
        noise_power = np.trace(survey.covariance).real * survey.line_variance
        self._wanted = _signal_profile(survey.lines, noise_power, radius)
        self._corner, self._noise_power = survey.corner, np.trace(covariance).real
        self._outer = outer_lines(survey.support)
        plain = Grid.plain(shape[0], shape[1], survey.grid.planes)
        vectors, inside = survey.sampled(plain, split.tried)
        # In the FFT's own order. The lines' offset from the centre only turns the image's phase.
        self._vectors = scipy.fft.ifftshift(vectors * inside[..., None], (1, 2))
        self._voxels = max(1, int(inside.sum()))

    def _stand_ins(self, layout: KernelLayout, shape: tuple[int, ...]) -> Ints:
        """Return the line of the ACS that stands in for each line, (z, y, 2)."""
        box = np.array(self._acs.shape)
        low = np.minimum(np.array(layout.kernel_size[:0:-1]) // 2, (box - 1) // 2)
        room = box - 2 * low
        block = np.minimum(room, np.maximum(4, room // _BLOCKS_ACROSS))
        place = np.moveaxis(np.indices(shape), 0, -1) - self._corner
        within = place % block
        stand_ins = np.clip(place - within, low, low + room - block) + within
        for neighbourhood in layout.neighbourhoods:
            fitting = placements(self._acs, neighbourhood.offsets)
            targets = tuple(neighbourhood.targets.T)
            distance = abs(stand_ins[targets][:, None] - fitting).sum(axis=2)
            stand_ins[targets] = fitting[distance.argmin(axis=1)]
        return stand_ins

    def trial(self, sampling: Sampling, layout: KernelLayout, links: Links) -> tuple[float, float]:
        """Return the aliasing, and the share of the outer lines' signal that is kept.

        The aliasing is the RMS error in the object, in the image's units, that is not due to noise.
        """
        shape, strides = sampling.mask.shape, np.array([self._acs.shape[1], 1])
        stand_ins = self._stand_ins(layout, shape)
        row = np.cumsum(sampling.missing).reshape(shape) - 1
        places = stand_ins[sampling.missing]
        truth = self._samples[:, :, places @ strides]
        predicted = np.zeros_like(truth)

        phases = links.tap_phases(self._split.tried_positions).astype(np.complex64)
        rows = row[tuple(links.target.T)]
        sources = (places[rows] + links.source - links.target) @ strides
        for members in indices_by_label(links.kernel):
            weights = np.tensordot(phases, links.weights[links.kernel[members[0]]], 1)
            known = self._samples[:, :, sources[members]]
            predicted[:, :, rows[members]] += known @ weights.swapaxes(1, 2)

        gain = self._wanted[sampling.missing] / self._known[tuple((places + self._corner).T)]
        scale = np.sqrt(gain).astype(np.float32)[:, None]
        return (
            self._aliasing(sampling.missing, (predicted - truth) * scale),
            self._detail(sampling.missing, predicted[0], truth[0], gain),
        )

    def _detail(self, missing: Bools, predicted: Complexes, truth: Complexes, gain: Reals) -> float:
        """Take the stand-ins of the missing lines, (x, line, coil). Acquired lines keep all."""
        weight, truth = gain * self._outer[missing], truth.astype(complex)
        if not weight.any():
            return 1
        found = real_dot(predicted.astype(complex), truth).mean(axis=0) @ weight
        signal = (real_dot(truth, truth).mean(axis=0) - self._noise_power) @ weight
        kept = np.clip(found / signal, 0, 1) if signal > 0 else 0
        share = np.average(missing, weights=self._wanted * self._outer)
        return float(1 - share * (1 - kept))

    def _aliasing(self, missing: Bools, errors: Complexes) -> float:
        """Take the errors of the missing lines, (data or noise, x, line, coil)."""
        energy = []
        for part in errors:
            kspace = np.zeros_like(self._vectors)
            kspace[:, missing] = part
            images = scipy.fft.ifft2(kspace, axes=(1, 2), norm="ortho", overwrite_x=True)
            image = np.einsum("xzyl,xzyl->xzy", self._vectors, images)
            energy.append(np.sum(abs(image).astype(float) ** 2))
        return float(np.sqrt(max(energy[0] - energy[1], 0) / self._voxels))
