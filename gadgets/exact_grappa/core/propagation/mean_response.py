"""The mean response in the object, which every result records so that g is never shown alone.

A few x planes give it to about 0.01, for a small fraction of the work of the whole map. They are
reconstructed too, to find the object: in air the response is lower, and means nothing.
"""

import numpy as np

from exact_grappa.core.foreground import MeanResponse, inside_object
from exact_grappa.core.grappa.filler import channel_filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.response import PointResponse
from exact_grappa.core.propagation.sos import linearized

_CHECKED_PLANES = 8
"""The least number of x planes that are sampled. On simulated and real scans, both 6 and 12 planes
came within 0.015 of the mean over the whole object."""


def mean_response(model: Model, lines: Lines) -> MeanResponse:
    """Return the mean response in the object, or in all voxels if no object stands out.

    Args:
        model: A model for which `has_response` holds.
        lines: A volume's acquired lines, after the model's compression and its readout filter.
    """
    if model.is_plain_transform:
        return MeanResponse(1, object_share=1)  # It is 1 everywhere, so no object is looked for.
    grid = model.grid
    planes = planes_to_check(grid.planes, _CHECKED_PLANES)
    slab = linearized(model, lines).combination.slab(grid, planes)
    point = PointResponse(model, np.complex64)
    response = point.at(slab, planes)

    spectra = channel_filler_for(model).spectra(lines, planes, model.line_weights)
    image = abs(model.combination.combine(spectra, grid, planes))
    # The noise that g = 1 would give is enough here: where noise can pass for the object, the fit
    # is regularized so much that g is near 1.
    level = model.covariance.diagonal().real.mean() * model.full_share * model.acceleration
    variance = point.whole_signal(slab) * level * model.plane_variance[planes, None, None]
    summed_coils = 1 if model.combination.linear else model.coils
    inside = inside_object(image, np.sqrt(np.maximum(variance, 0) / 2), summed_coils)
    mean = response.mean(dtype=float, where=inside if inside.any() else True)
    return MeanResponse(float(mean), float(inside.mean()))
