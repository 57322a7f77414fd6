"""How much of the other slices' signal a simultaneous slice's reconstruction lets through."""

from collections.abc import Sequence

import numpy as np

from exact_grappa.core.grappa.filler import channel_filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check, scale_to_unit_peak
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines, among
from exact_grappa.core.multiband.slice_group import Blips

_PLANES = 12


def leakage(
    model: Model, references: Sequence[AcsBlock], blips: Blips, member: int
) -> float | None:
    """Return the RMS of the image that the other slices' references give, over their own RMS.

    It is measured on a few planes, and on the lines whose sources all lie in the references.
    """
    grid, links, shape = model.grid, model.links, model.sampling.mask.shape
    corner = np.array(shape) // 2 - np.array(references[0].mask.shape) // 2
    others = [
        blips.applied(acs.lines().moved(corner), other - member)
        for other, acs in enumerate(references)
        if other != member
    ]
    samples = np.sum([lines.slab(slice(None)) for lines in others], axis=0)
    scale_to_unit_peak(samples)
    lines = Lines(others[0].positions, (samples,))
    lines = lines.subset(among(lines.positions, np.argwhere(model.sampling.support)))
    held = lines.mask(shape)
    inside = held.copy()
    inside[tuple(links.target[~held[tuple(links.source.T)]].T)] = False
    if not inside.any():
        return None

    planes = planes_to_check(grid.planes, _PLANES)
    filler = channel_filler_for(model)
    spectra = filler.spectra(lines.within(model.sampling.mask), planes)
    measured = np.zeros(grid.y.padded, np.float32)
    measured[np.flatnonzero(inside[0]) - shape[1] // 2] = 1
    image = model.combination.combine(spectra * measured[:, None], grid, planes)
    whole = np.linalg.norm(lines.within(inside).slab(planes)) * np.sqrt(grid.y.padded / shape[1])
    return float(np.linalg.norm(image) / (whole or 1))
