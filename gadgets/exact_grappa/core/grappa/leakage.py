"""Measure how well a model separates its slice from the others that were excited with it.

In simultaneous multi-slice, the acquired lines are collapsed: they hold the sum of a group of
slices. Calibration measures the leakage once for each set of weights, and reports it.
"""

from collections.abc import Sequence

import numpy as np

from exact_grappa.core.arrays import Bools
from exact_grappa.core.grappa.filler import channel_filler_for
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check, scale_to_unit_peak
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines, among
from exact_grappa.core.multiband.slice_group import Blips

_CHECKED_PLANES = 12
"""The x planes that are reconstructed. More would give a steadier figure, and take longer."""


def _other_slices(model: Model, references: Sequence[AcsBlock], blips: Blips, member: int) -> Lines:
    """Return the sum of the other slices' references, at the centre of the model's k-space."""
    matrix_centre = np.array(model.sampling.mask.shape) // 2
    corner = matrix_centre - np.array(references[0].mask.shape) // 2
    others = [
        blips.applied(acs.lines().moved(corner), other - member)
        for other, acs in enumerate(references)
        if other != member
    ]
    samples = np.sum([lines.slab(slice(None)) for lines in others], axis=0)
    scale_to_unit_peak(samples)
    collapsed = Lines(others[0].positions, (samples,))
    return collapsed.subset(among(collapsed.positions, np.argwhere(model.sampling.support)))


def _with_all_sources(available: Bools, links: Links) -> Bools:
    """Return the lines of a (z, y) mask whose sources are all in that mask too."""
    source_is_absent = ~available[tuple(links.source.T)]
    complete = available.copy()
    complete[tuple(links.target[source_is_absent].T)] = False
    return complete


def leakage(
    model: Model, references: Sequence[AcsBlock], blips: Blips, member: int
) -> float | None:
    """Return the share of the other slices' signal that appears in one slice of a group.

    The model is applied to collapsed lines that hold only the other slices, so whatever comes out
    has leaked. Only a few planes are used, and only lines whose sources all lie in the references.

    Args:
        model: The model of the slice.
        references: The single-band calibration lines of each slice of the group.
        blips: The CAIPI phases that shift the slices against each other.
        member: The index of the model's slice in `references`.

    Returns:
        The RMS of the leaked image over that of the collapsed lines. It is None if no line has all
        its sources in the references.
    """
    grid, mask = model.grid, model.sampling.mask
    collapsed = _other_slices(model, references, blips, member)
    measured = _with_all_sources(collapsed.mask(mask.shape), model.links)
    if not measured.any():
        return None

    planes = planes_to_check(grid.planes, _CHECKED_PLANES)
    spectra = channel_filler_for(model).spectra(collapsed.within(mask), planes)
    # The scan is 2D, so the spectra's frequencies are ky, in the FFT's own order.
    matrix_lines = mask.shape[1]
    window = np.zeros(grid.y.padded, np.float32)
    window[np.flatnonzero(measured[0]) - matrix_lines // 2] = 1
    leaked = np.linalg.norm(model.combination.combine(spectra * window[:, None], grid, planes))
    padding_gain = np.sqrt(grid.y.padded / matrix_lines)
    total = np.linalg.norm(collapsed.within(measured).slab(planes)) * padding_gain
    return float(leaked / total if total != 0 else leaked)
