"""The settings `filter` and `partial_fourier`, for the volumes of a scan."""

from weakref import WeakKeyDictionary

import numpy as np

from exact_grappa.assembly.readout import Echo
from exact_grappa.calibration.intake import PendingVolume
from exact_grappa.calibration.readout_noise import line_correlation
from exact_grappa.core.arrays import Reals
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.weighting import weighted
from exact_grappa.core.kspace.lines import Lines

_models: WeakKeyDictionary[Model, tuple[tuple[Echo, ...], Model]] = WeakKeyDictionary()
"""By the fitted model, so that volumes which share it share their maps too."""


def frequencies_of(pending: PendingVolume) -> list[Reals]:
    """Return the samples' frequencies, in cycles per plane, for each kind of a volume's lines."""
    length = pending.readout.length
    return [(echo.first + np.arange(echo.samples)) / length for echo in pending.volume.echoes]


def weighted_model(model: Model, pending: PendingVolume) -> Model:
    """Return a volume's fitted model with the weights that the settings ask for."""
    solver, readout, echoes = pending.calibration.solver, pending.readout, pending.volume.echoes
    if not solver.settings.weights_lines:
        return model
    known_echoes, result = _models.get(model, (None, model))
    if known_echoes != echoes:
        padding = readout.length / readout.encoded
        result = weighted(model, solver.settings, frequencies_of(pending), padding, solver.warn)
        if result is not model:  # It would keep itself alive.
            _models[model] = echoes, result
    return result


def filtered_lines(lines: Lines, model: Model, pending: PendingVolume) -> Lines:
    """Return a volume's lines after the model's filter along the readout."""
    if model.readout_weights is None or not (model.correlation and (turns := pending.volume.turns)):
        return model.filtered(lines)
    own = line_correlation(model.correlation, pending.readout, turns, model.sampling.mask.shape)
    return model.filtered(lines, own.phase)
