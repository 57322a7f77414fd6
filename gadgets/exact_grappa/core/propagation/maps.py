"""The g-factor and noise maps of any model. This is the entry point for the gadget and the API.

A linear combination's maps follow from the model alone. Those of the sum of squares depend on the
signal too. Only this module chooses between the two.
"""

from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.linear import NoiseMaps, linear_maps
from exact_grappa.core.propagation.sos import sos_maps


def exact_maps(model: Model, lines: Lines | None = None, with_response: bool = False) -> NoiseMaps:
    """Return the g-factor and noise maps of a model.

    Args:
        model: The weights, the coil combination and the noise covariance.
        lines: The acquired lines, after the model's compression and its readout filter. Only the
            sum of squares needs them.
        with_response: Whether to compute the response too, where the model has one.

    Raises:
        ExactGrappaError: If the combination is the sum of squares, and there are no lines.
    """
    if model.combination.linear or lines is None:
        return linear_maps(model, with_response)
    return sos_maps(model, lines, with_response)
