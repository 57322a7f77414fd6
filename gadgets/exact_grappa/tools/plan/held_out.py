"""Measure the aliasing that GRAPPA weights leave, and the detail that they keep, on unseen data.

The missing lines of a planned scan were never measured, so their error cannot be seen directly.
Lines of the ACS *stand in* for them, in the x planes that were held out of the fit:

1. Each block of missing lines is predicted as if it lay at the rim of the ACS, on its own side of
   k-space. There the truth is known.
2. The errors are scaled to the signal that is expected at the block's real place.
3. They are transformed and combined like an image, and their energy is summed over the object.
4. The same is done to noise alone, and that energy is subtracted, because the exact maps already
   account for noise. What remains is the *held-out error*.

The *detail* is the gain of the predictions, that is their projection on the truth, in the outer
lines of k-space.
"""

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
from exact_grappa.tools.plan.plane_split import PlaneSplit
from exact_grappa.tools.plan.survey import POWER_FALL_OFF, Survey
from exact_grappa.tools.simulate.simulation import complex_noise

_BLOCKS_ACROSS_ACS = 3
"""The stand-ins of a block span this fraction of the ACS, so there is a rim on each side of a
centre. Larger blocks would reach into the centre, whose lines are unlike the missing ones."""
_SMALLEST_BLOCK_SIDE = 4
"""In lines, if the ACS has room. Only neighbouring lines together tell where an error lies in the
image."""
_RINGS_PER_E_FOLD = 4
"""The signal power is averaged in rings, of which this many span a factor e in radius. More rings
would follow the power more closely, with fewer lines in each."""
_SAMPLES_PER_CHANNEL = 16
"""An ACS with fewer samples than this for each channel is too small to show its own noise level."""
_LEAST_NOISE_SCALE = 1e-6
"""Keeps the covariance positive for an ACS without any noise."""


class HeldOutPlanes:
    """Tries GRAPPA weights on the planes of a survey's ACS that were held out of their fit."""

    def __init__(self, survey: Survey, split: PlaneSplit) -> None:
        acs = survey.calibration.block
        self._acs_mask, self._acs_corner, self._split = acs.mask, survey.acs_corner, split
        acs_covariance = _acs_covariance(acs, survey.covariance * survey.line_variance)
        self._acs_noise_power = np.trace(acs_covariance).real

        data = acs.data[split.held_out].reshape(len(split.held_out), acs.mask.size, -1)
        noise = complex_noise(data.swapaxes(1, 2).shape, acs_covariance, np.random.default_rng(0))
        self._samples = np.stack([data, noise.swapaxes(1, 2)])
        """(2, x, line of the ACS's box, coil): the held-out data, and then noise alone."""

        radius = _line_radius(survey)
        acs_lines = acs.lines().moved(survey.acs_corner)
        scan_noise_power = np.trace(survey.covariance).real * survey.line_variance
        self._acs_power = _signal_power(acs_lines, self._acs_noise_power, radius)
        self._scan_power = _signal_power(survey.lines, scan_noise_power, radius)
        self._is_outer = _outer_lines(survey.support)

        z_lines, y_lines = survey.support.shape
        unpadded_grid = Grid.plain(z_lines, y_lines, survey.grid.planes)
        combination, inside = survey.combination_and_object(unpadded_grid, split.held_out)
        # The voxels are put in the FFT's own order. The lines need no such shift, since their
        # offset from the centre only turns the image's phase.
        self._combination_in_object = scipy.fft.ifftshift(combination * inside[..., None], (1, 2))
        self._object_voxels = max(1, int(inside.sum()))

    def error_and_detail(
        self, sampling: Sampling, layout: KernelLayout, links: Links
    ) -> tuple[float, float]:
        """Try the weights of one candidate.

        Args:
            sampling: The lines that the planned scan acquires, and those that it must fill.
            layout: Which acquired lines feed each missing line.
            links: The weights, fitted on the other planes of the split.

        Returns:
            The RMS error in the object that is not due to noise, in the image's units; and the
            share of the outer lines' signal that the image keeps.
        """
        missing = sampling.missing
        stand_ins = self._stand_ins(layout, missing.shape)[missing]
        truth = self._samples[:, :, self._index_in_acs(stand_ins)]
        predicted = self._predict(missing, stand_ins, links, np.zeros_like(truth))

        stand_in_power = self._acs_power[tuple((stand_ins + self._acs_corner).T)]
        power_ratio = self._scan_power[missing] / stand_in_power
        amplitude_ratio = np.sqrt(power_ratio).astype(np.float32)[:, None]
        error = self._error_in_image(missing, (predicted - truth) * amplitude_ratio)
        detail = self._detail(missing, predicted[0], truth[0], power_ratio)
        return error, detail

    def _index_in_acs(self, positions: Ints) -> Ints:
        """Turn (z, y) positions in the ACS's box into indices along the line axis of `_samples`."""
        return positions @ np.array([self._acs_mask.shape[1], 1])

    def _stand_ins(self, layout: KernelLayout, shape: tuple[int, ...]) -> Ints:
        """Return the position in the ACS's box that stands in for each line, (z, y, 2)."""
        box = np.array(self._acs_mask.shape)
        _, kernel_y, kernel_z = layout.kernel_size
        margin = np.minimum(np.array([kernel_z, kernel_y]) // 2, (box - 1) // 2)
        room = box - 2 * margin
        block_side = np.minimum(room, np.maximum(_SMALLEST_BLOCK_SIDE, room // _BLOCKS_ACROSS_ACS))

        # Each block of lines moves as a whole to the nearest place where it lies within the ACS.
        position = np.moveaxis(np.indices(shape), 0, -1) - self._acs_corner
        within_block = position % block_side
        block_start = np.clip(position - within_block, margin, margin + room - block_side)
        stand_ins = block_start + within_block

        # A line whose sources would still lack data, as in an elliptical ACS, moves on by itself.
        for neighbourhood in layout.neighbourhoods:
            possible = placements(self._acs_mask, neighbourhood.offsets)
            targets = tuple(neighbourhood.targets.T)
            distance = abs(stand_ins[targets][:, None] - possible).sum(axis=2)
            stand_ins[targets] = possible[distance.argmin(axis=1)]
        return stand_ins

    def _predict(self, missing: Bools, stand_ins: Ints, links: Links, out: Complexes) -> Complexes:
        """Predict each stand-in from its neighbours, with the weights of its missing line.

        Args:
            missing: (z, y): the lines to fill.
            stand_ins: (missing line, 2): their stand-ins' positions in the ACS's box.
            links: The weights. Each link leads from one acquired line to one missing line.
            out: Zeros, (2, x, missing line, coil). The predictions are added, and it is returned.
        """
        index_among_missing = np.cumsum(missing).reshape(missing.shape) - 1
        targets = index_among_missing[tuple(links.target.T)]
        sources = self._index_in_acs(stand_ins[targets] + links.source - links.target)
        tap_phases = links.tap_phases(self._split.held_out_positions).astype(np.complex64)
        for same_weights in indices_by_label(links.kernel):
            taps = links.weights[links.kernel[same_weights[0]]]
            weights_by_plane = np.tensordot(tap_phases, taps, 1)
            source_samples = self._samples[:, :, sources[same_weights]]
            out[:, :, targets[same_weights]] += source_samples @ weights_by_plane.swapaxes(1, 2)
        return out

    def _error_in_image(self, missing: Bools, errors: Complexes) -> float:
        """Return the RMS in the object of errors, (2, x, missing line, coil), less their noise."""
        data_energy, noise_energy = (self._energy_in_object(missing, part) for part in errors)
        return float(np.sqrt(max(data_energy - noise_energy, 0) / self._object_voxels))

    def _energy_in_object(self, missing: Bools, samples: Complexes) -> float:
        """Make an image of the missing lines alone, (x, missing line, coil), and sum its energy."""
        kspace = np.zeros_like(self._combination_in_object)
        kspace[:, missing] = samples
        coil_images = scipy.fft.ifft2(kspace, axes=(1, 2), norm="ortho", overwrite_x=True)
        image = np.einsum("xzyl,xzyl->xzy", self._combination_in_object, coil_images)
        return float(np.sum(abs(image).astype(float) ** 2))

    def _detail(
        self, missing: Bools, predicted: Complexes, truth: Complexes, power_ratio: Reals
    ) -> float:
        """Return the share of the outer lines' signal that is kept. Acquired lines keep all.

        Args:
            missing: (z, y): the lines to fill.
            predicted: The predictions of their stand-ins, (x, missing line, coil).
            truth: The measured stand-ins, likewise.
            power_ratio: Each missing line's expected signal power over that of its stand-in.
        """
        line_weight = power_ratio * self._is_outer[missing]
        if not line_weight.any():
            return 1
        truth = truth.astype(complex)
        projection = real_dot(predicted.astype(complex), truth).mean(axis=0) @ line_weight
        signal = (real_dot(truth, truth).mean(axis=0) - self._acs_noise_power) @ line_weight
        gain = np.clip(projection / signal, 0, 1) if signal > 0 else 0
        missing_share = np.average(missing, weights=self._scan_power * self._is_outer)
        return float(1 - missing_share * (1 - gain))


def _outer_lines(support: Bools) -> Bools:
    """Mark the (z, y) lines that hold the fine detail: those past half way to the matrix's edge."""
    kz, ky = np.ix_(*(centred(size) / size for size in support.shape))
    return support & (np.hypot(kz, ky) >= 1 / 4)


def _line_radius(survey: Survey) -> Reals:
    """Return each line's distance from the centre of k-space, (z, y), in the survey's unit."""
    (z_lines, y_lines), (z_spacing, y_spacing) = survey.support.shape, survey.line_spacing
    kz, ky = np.ix_(centred(z_lines) * z_spacing, centred(y_lines) * y_spacing)
    # Half a step is added in quadrature, so that the central line's radius has a logarithm.
    return np.hypot(np.hypot(kz, ky), min(survey.line_spacing) / 2)


def _signal_power(lines: Lines, noise_power: float, radius: Reals) -> Reals:
    """Return the signal power to expect in every line of the matrix, (z, y).

    The power is averaged in rings, and interpolated between them on logarithmic axes. Past the
    last ring it follows a power law.

    Args:
        lines: The lines that were measured, at their positions in the matrix.
        noise_power: The noise power of one sample, summed over the coils.
        radius: (z, y): each line's distance from the centre of k-space.
    """
    pieces = (piece.astype(complex) for piece in lines.pieces)
    power = np.concatenate([real_dot(piece, piece).mean(axis=0) for piece in pieces]) - noise_power
    line_log_radius = np.log(radius[tuple(lines.positions.T)])
    rings = indices_by_label(np.floor(_RINGS_PER_E_FOLD * line_log_radius).astype(int))
    ring_log_radius = np.array([line_log_radius[ring].mean() for ring in rings])
    least_power = noise_power / 100  # A ring of pure noise may come out negative.
    ring_log_power = np.log([max(power[ring].mean(), least_power) for ring in rings])

    log_radius = np.log(radius)
    past_last_ring = np.maximum(log_radius - ring_log_radius[-1], 0)
    log_power = np.interp(log_radius, ring_log_radius, ring_log_power)
    return np.exp(log_power - POWER_FALL_OFF * past_last_ring)


def _acs_covariance(acs: AcsBlock, scan_covariance: Complexes) -> Complexes:
    """Return the scan's noise covariance, lowered if the ACS is quieter, as an averaged one is.

    The weakest eigenvalue of the whitened ACS holds the least signal, so it bounds the noise.
    """
    whitened = acs.data[:, acs.mask] @ Prewhitening.of(scan_covariance).forward.T
    channels, samples = whitened.shape[-1], whitened[..., 0].size
    if samples < _SAMPLES_PER_CHANNEL * channels:
        return scan_covariance
    weakest_eigenvalue = np.linalg.eigvalsh(outer_product_sum(whitened))[0]
    # This is the weakest eigenvalue that noise of unit variance gives (Marchenko and Pastur).
    weakest_of_unit_noise = (samples**0.5 - channels**0.5) ** 2
    acs_variance = weakest_eigenvalue / weakest_of_unit_noise
    scan_variance = scan_covariance.diagonal().real.mean()
    return scan_covariance * np.clip(acs_variance / scan_variance, _LEAST_NOISE_SCALE, 1)
