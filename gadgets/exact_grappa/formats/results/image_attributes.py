"""Interpret the attributes of one ISMRMRD image: who made it, and how its values are scaled.

An image for a scanner's console holds integers, and its attributes give the scale. `stacks` undoes
that scale, so that reports and exports show values in the reconstruction's units.
"""

from collections.abc import Mapping
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Reals
from exact_grappa.mrd.images import PREFIX, SERIES


def is_ours(image: ismrmrd.Image) -> bool:
    """Say whether this package made an image, so that its series number has a known meaning."""
    return PREFIX + "Format" in image.meta and image.image_series_index in SERIES


def summed_coils(attributes: Mapping[str, Any]) -> int:
    """Return how many coils an image's root sum of squares has, or 1 for any other combination."""
    coils = str(attributes.get(PREFIX + "Coils"))
    is_sum = attributes.get(PREFIX + "Combine") == "sos"
    return int(coils) if is_sum and coils.isdecimal() and len(coils) < 6 else 1


def numeric_attribute(image: ismrmrd.Image, name: str, default: tuple[float, ...]) -> Reals:
    """Return an attribute that must hold as many numbers as `default`, or `default` if absent."""
    stated = image.meta.get(name, default)
    try:
        return np.array(stated, float).reshape(len(default))
    except (TypeError, ValueError):
        raise ExactGrappaError(
            f"an image's {name} is {quoted(stated)}, which cannot be used"
        ) from None


def unscaled_values(image: ismrmrd.Image) -> NDArray[Any]:
    """Return the (z, y, x) floating-point values of an image, with any console scaling undone."""
    stored = image.data[0]
    has_rescaling = "RescaleSlope" in image.meta or "RescaleIntercept" in image.meta
    # In our own console images, RescaleSlope leads only to the integer scale with which the series
    # began. It is GADGETRON_ScaleRatio that leads back to the floating-point volume.
    if has_rescaling and not is_ours(image):
        (slope,) = numeric_attribute(image, "RescaleSlope", default=(1,))
        (intercept,) = numeric_attribute(image, "RescaleIntercept", default=(0,))
        if slope == 0 or not np.isfinite(slope + intercept):
            raise ExactGrappaError("an image's RescaleSlope is 0, or its rescaling is not finite")
        values = stored * slope + intercept
    elif "GADGETRON_ScaleRatio" in image.meta or stored.dtype.kind not in "fc":
        (scale,) = numeric_attribute(image, "GADGETRON_ScaleRatio", default=(1,))
        if not 0 < scale < np.inf:
            raise ExactGrappaError("an image's GADGETRON_ScaleRatio is not a positive number")
        values = stored / scale
    else:
        return stored
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
