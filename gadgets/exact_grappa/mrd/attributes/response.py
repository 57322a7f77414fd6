"""The attributes that record a volume's mean response, and their mean over several volumes.

Volumes count by the size of their object. A slice beside the head then does not lower the mean.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from exact_grappa.core.foreground import MeanResponse
from exact_grappa.mrd.images import PREFIX

_MEAN = PREFIX + "MeanResponse"
_OBJECT_SHARE = PREFIX + "ObjectShare"


def response_attributes(response: MeanResponse) -> dict[str, str]:
    """Return the attributes that record a volume's mean response."""
    return {_MEAN: f"{response.mean:.4g}", _OBJECT_SHARE: f"{response.object_share:.3g}"}


def recorded_response(attributes_of_images: Iterable[Mapping[str, Any]]) -> float | None:
    """Return the mean response in the object over some images, or None if none records it."""
    responses = []
    for attributes in attributes_of_images:
        with suppress(KeyError, TypeError, ValueError):
            mean, share = float(attributes[_MEAN]), float(attributes[_OBJECT_SHARE])
            if math.isfinite(mean) and 0 <= share <= 1:
                responses.append(MeanResponse(mean, share))
    return MeanResponse.pooled(responses) if responses else None
