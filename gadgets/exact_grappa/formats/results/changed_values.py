"""Find the images and maps of a result whose values a later gadget has changed.

Gadgetron's AutoScaleGadget multiplies each image by a factor of its own, and FloatToUShortGadget
rounds it. Neither leaves a trace in the attributes, so each image is held against the peak and the
mean that it recorded when it was made. A scale that is stated in GADGETRON_ScaleRatio is undone
first, as in every reader.
"""

from collections.abc import Mapping
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.formats.results.image_attributes import is_ours, unscaled_values
from exact_grappa.mrd.images import SERIES, PeakAndMean

_ALWAYS_WHOLE = 2**23
"""From here on, every float32 is a whole number."""


def changed_values(series: Mapping[int, list[ismrmrd.Image]]) -> list[Diagnostic]:
    """Return one warning if any of this package's images has lost the values that it was made with.

    Args:
        series: The images of a result, by the number of their series.
    """
    findings = []
    for images in series.values():
        for image in filter(is_ours, images):
            change = _change(image)
            if change:
                name = SERIES[image.image_series_index].name
                findings.append(f"in the {name} series, image {image.image_index} {change}")
                break
    if not findings:
        return []
    text = (
        f"values were changed after the reconstruction: {'; '.join(findings)}. Do not use them as "
        "they are. If the chain has a gadget that scales or rounds, such as AutoScaleGadget or "
        "FloatToUShortGadget, take it out and run the scan again; for integer slices, use the "
        "chain exact_grappa_scanner"
    )
    return [warning("values-changed", text)]


def _change(image: ismrmrd.Image) -> str | None:
    """Say how an image was changed, or return None if it shows no change."""
    if not image.data.size:
        return None
    values = unscaled_values(image)
    found, recorded = PeakAndMean.of(values), PeakAndMean.recorded(image.meta)
    changes = []
    # Slices for a console are rounded too, but on a scale that they state.
    if "GADGETRON_ScaleRatio" not in image.meta and _is_rounded(values, found.peak):
        changes.append("is rounded to whole numbers")
    if recorded is not None and not recorded.agrees_with(found):
        changes.append(
            f"has a peak of {found.peak:.4g} and a mean of {found.mean:.4g}, where "
            f"{recorded.peak:.4g} and {recorded.mean:.4g} were recorded"
        )
    return " and ".join(changes) or None


def _is_rounded(values: NDArray[Any], peak: float) -> bool:
    """Say whether values are all whole numbers. A flat map, such as g = 1, may be so by right."""
    if np.iscomplexobj(values) or not (peak.is_integer() and peak < _ALWAYS_WHOLE):
        return False
    is_flat = np.all((values == 0) | (values == peak))
    return bool(not is_flat and np.all(values == np.rint(values)))
