"""Fit the GRAPPA weights (Griswold et al., MRM 47:1202).

Neighbourhoods share Gram matrices, and each solves its sub-block. For slices that are excited
together, the matrix is the sum of theirs, and each slice brings its own right side: split-slice
GRAPPA (Cauley et al., MRM 72:93).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import (
    Bools,
    Complexes,
    Ints,
    centred,
    distinct_rows,
    phasors,
)
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.cholesky import Cholesky
from exact_grappa.core.grappa.fitting.gram import Grams, placement_weights
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.fitting.regularization import Regularization
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.acs import AcsBlock, placements
from exact_grappa.core.kspace.sampling import window_offsets

_LEAST_REGULARIZATION = 1e-10
_UNDERDETERMINED_REGULARIZATION = 1e-3
_AMPLE_SHARE = 0.4
_MAJOR_SHARE = 0.05


@dataclass(eq=False)
class _Family:
    """Neighbourhoods that are trained at the same places in the ACS."""

    anchors: Ints
    """(placement, 2)."""
    members: dict[int, Ints] = field(default_factory=dict)
    """By neighbourhood: its target and then its sources, relative to an anchor, (1 + source, 2)."""


def _families(layout: KernelLayout, acs: Bools, outward: bool) -> list[_Family]:
    """Share one window where the ACS is ample; in a small one, use every placement there is.

    Where the `outward` placements count most, the commonest neighbourhoods get all of theirs too.
    """
    major = _MAJOR_SHARE * sum(len(each.targets) for each in layout.neighbourhoods)
    base = np.array([layout.kernel_size[2] // 2, layout.kernel_size[1] // 2])
    room = (np.array(acs.shape) - 1) // 2
    shared: dict[tuple[int, ...], Ints] = {}
    families: dict[bytes, _Family] = {}
    for index, neighbourhood in enumerate(layout.neighbourhoods):
        reach = abs(neighbourhood.offsets).max(axis=0)
        widening = max(0, int((reach - base).max()))
        half = tuple(np.maximum(reach, np.minimum(base + widening, room)))
        if half not in shared:
            shared[half] = placements(acs, window_offsets(*half))
        anchors = shared[half]
        if len(anchors) < _AMPLE_SHARE * acs.sum() or (
            outward and len(neighbourhood.targets) >= major
        ):
            anchors = placements(acs, neighbourhood.offsets)
        relative = anchors - anchors[0]
        family = families.setdefault(relative.tobytes(), _Family(relative))
        family.members[index] = np.vstack([(0, 0), neighbourhood.offsets]) + anchors[0]
    return list(families.values())


def _normal_matrix(gram: Complexes, sources: Ints) -> Complexes:
    """Return one neighbourhood's matrix, by (source, tap, coil)."""
    taps, coils = (len(gram) + 1) // 2, gram.shape[-1]
    normal = np.empty((len(sources), taps, coils) * 2, complex)
    blocks = gram[:, sources[:, None], sources].transpose(0, 1, 3, 2, 4)
    for row, column in np.ndindex(taps, taps):
        normal[:, row, :, :, column] = blocks[taps - 1 + row - column]
    return normal.reshape(len(sources) * taps * coils, -1)


def _right_side(gram: Complexes, target: int, sources: Ints) -> Complexes:
    """Return its right side, (source * tap * coil in, coil out)."""
    taps = (len(gram) + 1) // 2
    return gram[taps - 1 + centred(taps), sources[:, None], target].reshape(-1, gram.shape[-1])


def _unweighted_links(
    layout: KernelLayout, regularization: Regularization, coils: int
) -> tuple[Links, list[dict[int, int]]]:
    """Return links with room for their weights, and each neighbourhood's first entry by ring."""
    targets, sources, kernels, starts, entries = [], [], [], [], 0
    for neighbourhood in layout.neighbourhoods:
        count = len(neighbourhood.offsets)
        used, ring = np.unique(regularization.ring(neighbourhood.targets), return_inverse=True)
        first = entries + count * np.arange(len(used))
        starts.append(dict(zip(used.tolist(), first.tolist(), strict=True)))
        entries += count * len(used)
        targets.append(np.repeat(neighbourhood.targets, count, axis=0))
        sources.append((neighbourhood.targets[:, None] + neighbourhood.offsets).reshape(-1, 2))
        kernels.append((first[ring, None] + np.arange(count)).ravel())
    weights = np.empty((entries, layout.kernel_size[0], coils, coils), np.complex64)
    target, source, kernel = np.vstack(targets), np.vstack(sources), np.hstack(kernels)
    return Links(target, source, kernel, weights), starts


def _prewhitened(acs: AcsBlock, forward: Complexes, slope: float) -> Complexes:
    """Return (x, z, y, white channel) complex64, with a phase of `slope` cycles per line."""
    planes, _, lines, coils = acs.data.shape
    white = np.empty((*acs.data.shape[:3], len(forward)), np.complex64)
    right = forward.T.astype(np.complex64)

    def prewhiten(run: slice) -> None:
        np.matmul(acs.data[run].reshape(-1, coils), right, out=white[run].reshape(-1, len(forward)))

    for_each("calibration", prewhiten, slabs(planes, white[0].nbytes))
    if slope:
        white *= phasors(np.arange(lines), np.array([slope]))
    return white


def fit_links(
    layout: KernelLayout, acs: AcsBlock, prewhitening: Prewhitening, regularization: Regularization
) -> tuple[Links, tuple[Diagnostic, ...]]:
    """Return the links of a slice that is excited alone, and warnings."""
    (links,), warnings = fit_group_links(layout, [acs], 0, prewhitening, regularization)
    return links, warnings


def fit_group_links(
    layout: KernelLayout,
    references: Sequence[AcsBlock],
    slope: float,
    prewhitening: Prewhitening,
    regularization: Regularization,
) -> tuple[list[Links], tuple[Diagnostic, ...]]:
    """Return the links of a layout for each slice of a group, and warnings.

    Slice j enters the lines with a phase of j `slope` cycles per line along y. Its links are for
    lines from which that phase was removed.

    The fit is Tikhonov-regularized least squares on prewhitened channels, in complex128, with each
    placement of the window weighted by its energy. A ring's weight is relative to the mean
    eigenvalue of each neighbourhood's Gram matrix.
    """
    planes, *_, coils = references[0].data.shape
    count, taps, channels = len(references), layout.kernel_size[0], prewhitening.channels
    if not layout.neighbourhoods:
        return [Links.none(coils)], ()
    if not all(acs.data.any() for acs in references):
        raise ExactGrappaError("the calibration lines hold only zeros")
    families = _families(layout, references[0].mask, regularization.emphasis > 1)
    span = max(np.ptp(member[:, 1]) for each in families for member in each.members.values())
    slopes = slope * np.arange(count)
    forward = prewhitening.forward / max(acs.peak for acs in references)
    grams = [
        Grams(_prewhitened(acs, forward, own), taps, int(span))
        for acs, own in zip(references, slopes, strict=True)
    ]
    links, starts = _unweighted_links(layout, regularization, coils)
    weights = [links.weights, *(np.empty_like(links.weights) for _ in references[1:])]
    underdetermined: list[int] = []
    # The commonest neighbourhood stands for all: its rings count by the noise that they fill in.
    commonest = np.argmax([len(each.targets) for each in layout.neighbourhoods])
    lines_in_ring = np.bincount(regularization.ring(layout.neighbourhoods[commonest].targets))
    shares: list[tuple[float, float]] = []

    def fit_family(family: _Family) -> None:
        positions, labels = distinct_rows(np.concatenate(list(family.members.values())))
        ends = np.cumsum([len(member) for member in family.members.values()])
        energy = np.sum([each.energy(family.anchors, positions) for each in grams], axis=0)
        emphasized = placement_weights(energy, regularization.emphasis)
        of_slices = [each.of(family.anchors, positions, emphasized) for each in grams]
        gram = sum(of_slices[1:], of_slices[0])

        def fit_member(member: tuple[int, Ints]) -> None:
            index, slots = member
            least = _LEAST_REGULARIZATION
            if count * len(family.anchors) * planes < (len(slots) - 1) * taps * channels:
                least = _UNDERDETERMINED_REGULARIZATION
                underdetermined.append(index)
            matrix = _normal_matrix(gram, slots[1:])
            mean_eigenvalue = np.trace(matrix).real / len(matrix)
            right = np.hstack([_right_side(own, slots[0], slots[1:]) for own in of_slices])
            unblipped = phasors(slopes, layout.neighbourhoods[index].offsets[:, 1])
            for ring, start in starts[index].items():
                shift = max(regularization.weights[ring], least) * mean_eigenvalue or 1
                ridge = Cholesky(matrix, shift)
                solution = ridge.solve(right)
                if index == commonest:
                    gain = lines_in_ring[ring] * np.vdot(solution, solution).real
                    # The degrees of freedom for each unknown: the mean of e / (e + shift).
                    determined = max(0, 1 - shift * ridge.inverse_trace() / len(matrix))
                    shares.append((determined, gain or 1))
                solution = solution.reshape(-1, taps, channels, count, channels)
                solution = solution.transpose(3, 0, 1, 4, 2) * unblipped[..., None, None, None]
                for own, found in zip(weights, prewhitening.unwhitened(solution), strict=True):
                    own[start : start + len(found)] = found

        members = list(zip(family.members, np.split(labels, ends[:-1]), strict=True))
        for_each("weights", fit_member, members)

    for each in families:
        fit_family(each)

    too_small = warning(
        "kernels-underdetermined",
        f"the calibration region is too small to determine {len(underdetermined)} of the "
        f"{len(layout.neighbourhoods)} kernels; their regularization is at least "
        f"{_UNDERDETERMINED_REGULARIZATION:g}",
    )
    determined, gains = np.transpose(shares)
    links = replace(links, determined=float(np.average(determined, weights=gains)), slices=count)
    return [replace(links, weights=own) for own in weights], (too_small,) if underdetermined else ()
