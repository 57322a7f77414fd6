"""The settings `filter` and `partial_fourier`, as weights on a fitted model.

They come after every fit and estimate, which so see the lines as they were acquired.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Reals, centred
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.filters import band_correlation, line_window, tukey
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.homodyne import Homodyne, homodyne_weights
from exact_grappa.core.kspace.sampling import Sampling

_SAME_ECHO = 1e-4


def _with_readout_filter(
    model: Model, window: Reals, echoes: Sequence[Reals], report: Report
) -> Model:
    model = replace(model, readout_weights=window)
    if model.correlation:
        return model
    # What a filter takes from the noise depends on which samples there are.
    matrices = (band_correlation(echo, len(window)) for echo in echoes)
    first, *others = (replace(model, correlation=Correlation(matrix)) for matrix in matrices)
    errors = [abs(np.sqrt(each.plane_variance / first.plane_variance) - 1).max() for each in others]
    if (error := max(errors, default=0)) > _SAME_ECHO:
        report(
            warning(
                "filter-mixed-echoes",
                "the lines differ in their samples, and the filter's noise is worked out for the "
                f"longest; the maps may be off by up to {error:.2%}",
            )
        )
    return first


def wanted_homodyne(
    sampling: Sampling, grid: Grid, settings: Settings, report: Report
) -> Homodyne | None:
    """Return homodyne's weights, if the settings ask for it and the scan is partial."""
    if settings.partial_fourier != "homodyne":
        return None
    if not (homodyne := homodyne_weights(sampling.support, grid)):
        report(
            warning(
                "homodyne-no-effect",
                "partial_fourier=homodyne has no effect, since neither y nor z is partial; "
                "an asymmetric echo is always filled with zeros",
            )
        )
    return homodyne


def weighted(
    model: Model, settings: Settings, echoes: Sequence[Reals], padding: float, report: Report
) -> Model:
    """Return the model with the weights that the settings ask for.

    `echoes` has the frequencies of each kind of line's samples, in cycles per plane. `padding` is
    the length of the readout's FFT over that of a full readout.
    """
    grid = model.grid
    weights: Reals = np.ones(model.sampling.mask.shape)
    if fraction := settings.filter:
        weights = line_window(grid, fraction)
        model = replace(model, line_weights=weights)
        if grid.planes > 1:
            window = tukey(centred(grid.planes) / grid.planes * max(1, padding), fraction)
            model = _with_readout_filter(model, window, sorted(echoes, key=len)[::-1], report)
    if homodyne := wanted_homodyne(model.sampling, grid, settings, report):
        ramp, centre = homodyne
        model = replace(model, line_weights=weights * ramp, phase_weights=weights * centre)
    return model
