"""What a command says of the result that it has just written: its series, its g and its response.

The figures are those of the first repetition. They come from a sample of its voxels, taken as the
images pass on their way to the file, so that nothing has to be read again.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import ismrmrd
import numpy as np

from exact_grappa.core.arrays import Reals
from exact_grappa.core.foreground import inside_object
from exact_grappa.formats.results.image_attributes import is_ours, summed_coils, unscaled_values
from exact_grappa.mrd.attributes.response import recorded_response
from exact_grappa.mrd.images import GFACTOR, IMAGE, NOISE

_VOXELS_PER_IMAGE = 2**14
"""A sample of this size gives the mean of g to about 0.005."""
_MOST_IMAGES = 512
"""Bounds the memory where a repetition has very many slices, contrasts or phases."""


@dataclass(frozen=True)
class ResultSummary:
    """A result in a few figures.

    Attributes:
        counts: The number of images in each numbered series.
        mean_g: The mean of g in the object, if the result has an image and g.
        mean_response: The mean response in the object, as the images record it.
    """

    counts: Mapping[int, int] = field(default_factory=dict)
    mean_g: float | None = None
    mean_response: float | None = None

    @property
    def figures(self) -> str:
        """Those of the two means that are known, as text."""
        means = {"g": self.mean_g, "response": self.mean_response}
        known = {name: mean for name, mean in means.items() if mean is not None}
        return ", ".join(f"mean {name} {mean:.2f}" for name, mean in known.items())


class Summarizer:
    """Looks at each image of a result, and sums them up at the end."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self._first_repetition: int | None = None
        self._samples: defaultdict[int, dict[int, Reals]] = defaultdict(dict)
        """By series, and then by the image's index, which its maps share."""
        self._attributes: dict[int, Mapping[str, Any]] = {}

    def add(self, image: ismrmrd.Image) -> None:
        """Count an image, and sample it if it belongs to the first repetition."""
        series = image.image_series_index
        self._counts[series] += 1
        if self._first_repetition is None:
            self._first_repetition = image.repetition
        is_wanted = series in (IMAGE.number, GFACTOR.number, NOISE.number) and is_ours(image)
        has_room = self._counts[series] <= _MOST_IMAGES
        if is_wanted and has_room and image.repetition == self._first_repetition:
            self._samples[series][image.image_index] = _sample(image)
            self._attributes[image.image_index] = dict(image.meta)

    def summary(self) -> ResultSummary:
        """Return the summary of the images so far."""
        response = recorded_response(self._attributes.values())
        return ResultSummary(dict(self._counts), self._mean_g(), response)

    def _mean_g(self) -> float | None:
        indices = sorted(
            index
            for index in self._attributes
            if all(index in samples for samples in self._samples.values())
        )
        if not indices or not {IMAGE.number, GFACTOR.number} <= self._samples.keys():
            return None
        joined = {
            series: np.concatenate([samples[index] for index in indices])
            for series, samples in self._samples.items()
        }
        if len({values.size for values in joined.values()}) > 1:
            return None  # A user's gadget has given the series different shapes.
        coils = summed_coils(self._attributes[indices[0]])
        inside = inside_object(joined[IMAGE.number], joined.get(NOISE.number), coils)
        g = joined[GFACTOR.number]
        return float(np.mean(g[inside] if inside.any() else g, dtype=float))


def _sample(image: ismrmrd.Image) -> Reals:
    """Return the magnitude at evenly spaced voxels, which do not line up along any axis."""
    values = unscaled_values(image)
    step = math.ceil(values.size / _VOXELS_PER_IMAGE)
    while math.gcd(step, values.size) > 1:
        step += 1
    return abs(values.ravel()[::step])
