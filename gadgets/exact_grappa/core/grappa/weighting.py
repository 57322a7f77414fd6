"""Add the settings `filter` and `partial_fourier` to a fitted model, as weights on k-space.

This is the last step of calibration, so every fit and every noise estimate sees the lines as they
were acquired. The image and the maps then both take the weights from the model.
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

_NEGLIGIBLE_ERROR = 1e-4
"""A relative error of the maps that needs no warning. It is the tolerance that they are tested to.
"""


def _with_readout_filter(
    model: Model, window: Reals, echoes: Sequence[Reals], report: Report
) -> Model:
    """Add a (kx,) window, and the correlation along x that decides how much noise it removes."""
    model = replace(model, readout_weights=window)
    if model.correlation is not None:
        return model
    # That correlation depends on which samples a line has, and a model holds only one.
    longest_first = sorted(echoes, key=len)[::-1]
    longest, *others = (
        replace(model, correlation=Correlation(band_correlation(frequencies, len(window))))
        for frequencies in longest_first
    )
    errors = [
        abs(np.sqrt(other.plane_variance / longest.plane_variance) - 1).max() for other in others
    ]
    error = max(errors, default=0)
    if error > _NEGLIGIBLE_ERROR:
        report(
            warning(
                "filter-mixed-echoes",
                "the lines differ in their samples, and the filter's noise is worked out for the "
                f"longest; the maps may be off by up to {error:.2%}",
            )
        )
    return longest


def wanted_homodyne(
    sampling: Sampling, grid: Grid, settings: Settings, report: Report
) -> Homodyne | None:
    """Return homodyne's weights, if the settings ask for homodyne and the scan is partial.

    If they ask for it in a scan that is not partial along y or z, `report` gets a warning.
    """
    if settings.partial_fourier != "homodyne":
        return None
    homodyne = homodyne_weights(sampling.support, grid)
    if homodyne is None:
        report(
            warning(
                "homodyne-no-effect",
                "partial_fourier=homodyne has no effect, since neither y nor z is partial; "
                "an asymmetric echo is always filled with zeros",
            )
        )
    return homodyne


def with_kspace_weights(
    model: Model, settings: Settings, echoes: Sequence[Reals], padding: float, report: Report
) -> Model:
    """Return the model with the filter and the homodyne weights that the settings ask for.

    Args:
        model: A fitted model without such weights.
        settings: Only `filter` and `partial_fourier` are read.
        echoes: For each kind of readout in the scan, the frequencies of its samples, in cycles per
            x plane. An asymmetric echo lacks some on one side.
        padding: The length of the readout's FFT over that of a full readout.
        report: Takes the warnings.
    """
    grid = model.grid
    weights: Reals = np.ones(model.sampling.mask.shape)
    if settings.filter:
        weights = line_window(grid, settings.filter)
        model = replace(model, line_weights=weights)
        if grid.planes > 1:
            frequencies = centred(grid.planes) / grid.planes * max(1, padding)
            model = _with_readout_filter(model, tukey(frequencies, settings.filter), echoes, report)
    homodyne = wanted_homodyne(model.sampling, grid, settings, report)
    if homodyne is None:
        return model
    return replace(
        model, line_weights=weights * homodyne.ramp, phase_weights=weights * homodyne.centre
    )
