"""Fit the GRAPPA weights to the ACS (Griswold et al., MRM 47:1202).

This is the last step of a fit. The kernel's layout has already sorted the lines to be written into
neighbourhoods, which are sets of targets with the same pattern of sources. For each neighbourhood,
and each ring of k-space that has its own Tikhonov weight lambda, the weights w solve

    (A^H D A + lambda e I) w = A^H D b

A row of A holds the prewhitened sources at one place in the ACS, and b holds the target there. D
weights the rows by their energy, and e is the mean eigenvalue of A^H D A. Both sides are sub-blocks
of a Gram matrix that a family of neighbourhoods shares.

For slices that are excited together, the left side is the sum of theirs, and each slice has its own
right side. That is split-slice GRAPPA (Cauley et al., MRM 72:93).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import Complexes, Ints, centred, distinct_rows, phasors
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.cholesky import Cholesky
from exact_grappa.core.grappa.fitting.families import Family, find_families
from exact_grappa.core.grappa.fitting.gram import Grams, placement_weights
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.fitting.regularization import Regularization
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.acs import AcsBlock

_LEAST_REGULARIZATION = 1e-10
"""Even `regularization=0` gets this, so that rounding cannot make a singular matrix indefinite."""
_UNDERDETERMINED_REGULARIZATION = 1e-3
"""The least weight for a kernel with fewer equations than unknowns. Without one, the kernel would
reproduce the noise of the ACS exactly."""


def _normal_matrix(gram: Complexes, sources: Ints) -> Complexes:
    """Cut A^H D A out of a Gram matrix. Its rows and columns are (source, tap, channel)."""
    taps, channels = (len(gram) + 1) // 2, gram.shape[-1]
    unknowns = (len(sources), taps, channels)
    normal = np.empty((*unknowns, *unknowns), complex)
    by_lag = gram[:, sources[:, None], sources].transpose(0, 1, 3, 2, 4)
    for row_tap, column_tap in np.ndindex(taps, taps):
        normal[:, row_tap, :, :, column_tap] = by_lag[taps - 1 + row_tap - column_tap]
    return normal.reshape(len(sources) * taps * channels, -1)


def _right_side(gram: Complexes, target: int, sources: Ints) -> Complexes:
    """Cut A^H D b out of a Gram matrix, (source * tap * channel in, channel out)."""
    taps = (len(gram) + 1) // 2
    return gram[taps - 1 + centred(taps), sources[:, None], target].reshape(-1, gram.shape[-1])


def _empty_links(
    layout: KernelLayout, regularization: Regularization, coils: int
) -> tuple[Links, list[dict[int, int]]]:
    """Return links whose weights are yet to be written, and where to write them.

    A neighbourhood has one entry of the weights for each source in each ring that it meets. The
    list gives, for each neighbourhood, the first entry of each such ring.
    """
    targets, sources, kernels, first_entries = [], [], [], []
    entry_count = 0
    for neighbourhood in layout.neighbourhoods:
        source_count = len(neighbourhood.offsets)
        rings, target_ring = np.unique(
            regularization.ring(neighbourhood.targets), return_inverse=True
        )
        first = entry_count + source_count * np.arange(len(rings))
        first_entries.append(dict(zip(rings.tolist(), first.tolist(), strict=True)))
        entry_count += source_count * len(rings)
        targets.append(np.repeat(neighbourhood.targets, source_count, axis=0))
        sources.append((neighbourhood.targets[:, None] + neighbourhood.offsets).reshape(-1, 2))
        kernels.append((first[target_ring, None] + np.arange(source_count)).ravel())
    weights = np.empty((entry_count, layout.taps, coils, coils), np.complex64)
    return Links(np.vstack(targets), np.vstack(sources), np.hstack(kernels), weights), first_entries


def _prewhitened(acs: AcsBlock, forward: Complexes, slope: float) -> Complexes:
    """Return the ACS as (x, z, y, channel) complex64, with a phase of `slope` cycles per line."""
    planes, lines_z, lines_y, coils = acs.data.shape
    channels = len(forward)
    white = np.empty((planes, lines_z, lines_y, channels), np.complex64)
    to_white = forward.T.astype(np.complex64)

    def prewhiten(run: slice) -> None:
        np.matmul(acs.data[run].reshape(-1, coils), to_white, out=white[run].reshape(-1, channels))

    for_each("calibration", prewhiten, slabs(planes, white[0].nbytes))
    if slope != 0:
        white *= phasors(np.arange(lines_y), np.array([slope]))
    return white


class _RingShare(NamedTuple):
    """What one ring adds to `Links.determined`."""

    determined: float
    """The degrees of freedom for each unknown: the mean of e / (e + shift) over the eigenvalues."""
    noise_gain: float
    """The noise that the ring's weights fill in, by which the rings are averaged."""


class _WeightFit:
    """The weights of a group of slices while they are solved. See `fit_links`."""

    def __init__(
        self,
        layout: KernelLayout,
        references: Sequence[AcsBlock],
        slope: float,
        prewhitening: Prewhitening,
        regularization: Regularization,
    ) -> None:
        self._layout = layout
        self._prewhitening = prewhitening
        self._regularization = regularization
        self._planes, _, _, coils = references[0].data.shape
        self._slopes = slope * np.arange(len(references))
        self._families = find_families(layout, references[0].mask, regularization.emphasis > 1)

        span = max(family.span for family in self._families)
        forward = prewhitening.forward / max(acs.peak for acs in references)
        self._slice_grams = [
            Grams(_prewhitened(acs, forward, slice_slope), layout.taps, span)
            for acs, slice_slope in zip(references, self._slopes, strict=True)
        ]

        self._links, self._first_entries = _empty_links(layout, regularization, coils)
        self._slice_weights = [self._links.weights]
        self._slice_weights += [np.empty_like(self._links.weights) for _ in references[1:]]
        self._underdetermined: list[int] = []
        # The commonest neighbourhood stands for all in `Links.determined`.
        self._commonest = int(np.argmax([len(group.targets) for group in layout.neighbourhoods]))
        self._ring_shares: list[_RingShare] = []

    def solve(self) -> list[Links]:
        """Solve every neighbourhood, and return the links of each slice."""
        for family in self._families:
            self._solve_family(family)
        determined = np.average(
            [ring.determined for ring in self._ring_shares],
            weights=[ring.noise_gain for ring in self._ring_shares],
        )
        links = replace(self._links, determined=float(determined), slices=len(self._slopes))
        return [replace(links, weights=weights) for weights in self._slice_weights]

    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the warnings that `solve` has given cause for."""
        if not self._underdetermined:
            return ()
        text = (
            f"the calibration region is too small to determine {len(self._underdetermined)} of the "
            f"{len(self._layout.neighbourhoods)} kernels; their regularization is at least "
            f"{_UNDERDETERMINED_REGULARIZATION:g}"
        )
        return (warning("kernels-underdetermined", text),)

    def _solve_family(self, family: Family) -> None:
        """Sum the Gram matrices of all the lines that a family uses, and solve its members."""
        member_lines = list(family.members.values())
        positions, labels = distinct_rows(np.concatenate(member_lines))
        ends = np.cumsum([len(lines) for lines in member_lines])
        member_positions = dict(zip(family.members, np.split(labels, ends[:-1]), strict=True))

        anchors = family.anchors
        energy = np.sum([grams.energy(anchors, positions) for grams in self._slice_grams], axis=0)
        weights = placement_weights(energy, self._regularization.emphasis)
        is_last = family is self._families[-1]
        of_slices = [grams.of(anchors, positions, weights, is_last) for grams in self._slice_grams]
        of_group = sum(of_slices[1:], start=of_slices[0])
        equations = len(of_slices) * len(anchors) * self._planes

        def solve_member(index: int) -> None:
            target, sources = member_positions[index][0], member_positions[index][1:]
            matrix = _normal_matrix(of_group, sources)
            right = np.hstack([_right_side(gram, target, sources) for gram in of_slices])
            self._solve_neighbourhood(index, matrix, right, equations)

        for_each("weights", solve_member, list(family.members))

    def _solve_neighbourhood(
        self, index: int, matrix: Complexes, right: Complexes, equations: int
    ) -> None:
        """Solve one neighbourhood's normal equations for each ring that it meets."""
        unknowns = len(matrix)
        least_weight = _LEAST_REGULARIZATION
        if equations < unknowns:
            least_weight = _UNDERDETERMINED_REGULARIZATION
            self._underdetermined.append(index)
        mean_eigenvalue = np.trace(matrix).real / unknowns
        for ring in self._first_entries[index]:
            shift = max(self._regularization.weights[ring], least_weight) * mean_eigenvalue
            if shift == 0:  # The sources hold only zeros, and any shift gives weights of zero.
                shift = 1
            factor = Cholesky(matrix, shift)
            solution = factor.solve(right)
            if index == self._commonest:
                determined = max(0, 1 - shift * factor.inverse_trace() / unknowns)
                self._ring_shares.append(_RingShare(determined, self._noise_gain(ring, solution)))
            self._write_weights(index, ring, solution)

    def _noise_gain(self, ring: int, solution: Complexes) -> float:
        """Return the noise that the commonest neighbourhood fills into a ring, or 1 if none."""
        targets = self._layout.neighbourhoods[self._commonest].targets
        lines = np.count_nonzero(self._regularization.ring(targets) == ring)
        gain = lines * np.vdot(solution, solution).real
        return float(gain) if gain != 0 else 1

    def _write_weights(self, index: int, ring: int, solution: Complexes) -> None:
        """Express a solution on the coils and without the blips, and write it into the links."""
        offsets, channels = self._layout.neighbourhoods[index].offsets, self._prewhitening.channels
        white = solution.reshape(len(offsets), self._layout.taps, channels, -1, channels)
        white = white.transpose(3, 0, 1, 4, 2)  # (slice, source, tap, channel out, channel in)
        blip_phases = phasors(self._slopes, offsets[:, 1])
        on_coils = self._prewhitening.unwhitened(white * blip_phases[..., None, None, None])
        first = self._first_entries[index][ring]
        for weights, solved in zip(self._slice_weights, on_coils, strict=True):
            weights[first : first + len(offsets)] = solved


def fit_links(
    layout: KernelLayout,
    references: Sequence[AcsBlock],
    slope: float,
    prewhitening: Prewhitening,
    regularization: Regularization,
) -> tuple[list[Links], tuple[Diagnostic, ...]]:
    """Fit the GRAPPA weights of a group of simultaneous slices. Most groups have one slice.

    Args:
        layout: The sources of every line that is to be written.
        references: The single-band ACS of each slice, all with the same mask.
        slope: The phase of the CAIPI blips between one slice and the next, in cycles per line along
            y. Slice j enters the acquired lines with j times this phase.
        prewhitening: The prewhitening of the references' coils.
        regularization: The Tikhonov weight of each ring of k-space.

    Returns:
        The links of each slice, and warnings. A slice's links are for lines from which its own
        blips have been removed.
    """
    if not layout.neighbourhoods:
        coils = references[0].data.shape[-1]
        return [Links.none(coils)], ()
    if not all(acs.data.any() for acs in references):
        raise ExactGrappaError("the calibration lines hold only zeros")
    fit = _WeightFit(layout, references, slope, prewhitening, regularization)
    links = fit.solve()
    return links, fit.warnings()
