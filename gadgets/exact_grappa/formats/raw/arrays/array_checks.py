"""Check that a stored array is what its axes say: centred k-space, with a readout along x.

One volume is examined before any is converted. `core/kspace/array_signs.py` has the measurements.
"""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.array_signs import find_signs, has_gaps
from exact_grappa.formats.raw.arrays.stored_array import StoredArray

SwapAdvice = Callable[[str], str]
"""Given "y" or "z", says how the user of a format can exchange that axis with x."""


def examine(kspace: StoredArray, swap_advice: SwapAdvice, name: str) -> list[Diagnostic]:
    """Return a warning for each way in which an array is unlike centred k-space.

    Args:
        kspace: The array.
        swap_advice: The remedy for a readout that lies along another axis.
        name: What the warnings call the array. They are stored, so it must not be a file's name.

    Raises:
        ExactGrappaError: The array is undersampled along x.
    """
    volume = volume_with_samples(kspace)
    if volume is None:
        return []
    signs, warnings = find_signs(volume), []
    if "x" not in signs.transformed:  # An image may well have zeros between its parts.
        _check_readout(volume, kspace.name, swap_advice)
    if signs.transformed:
        text = f"{name} {signs.describe_transformed(' and '.join)}"
        if signs.transformed == "z":
            text += ", or name that axis slice if it holds 2D slices"
        warnings.append(warning("array-not-kspace", text))
    if signs.unshifted:
        text = (
            f"{name} is not centred k-space: it is strongest at the two ends of axis "
            f"{' and '.join(signs.unshifted)}, so the image and the maps are wrong; move the "
            "centre to size // 2 with fftshift"
        )
        warnings.append(warning("array-not-centred", text))
    return warnings


def volume_with_samples(kspace: StoredArray) -> NDArray[Any] | None:
    """Return the middle slice, where the object most likely is, or else any that is not blank."""
    for counters in chain([{"slice": kspace.size("slice") // 2}], kspace.volume_counters()):
        volume = kspace.volume(counters, keep=True)
        if any(has_nonzero(coil[None]).any() for coil in volume):
            return volume
    return None


@np.errstate(invalid="ignore")  # NaN is reported when the volume is converted.
def has_nonzero(volume: NDArray[Any]) -> Bools:
    """Mark the (z, y) lines of a (coil, z, y, x) volume that are not all zeros."""
    return np.asarray(volume.any(axis=(0, 3)))


def _check_readout(volume: NDArray[Any], label: str, swap_advice: SwapAdvice) -> None:
    """Refuse a (coil, z, y, x) volume whose lines have gaps, and name the axis that has none."""
    with np.errstate(invalid="ignore"):
        present = np.zeros(volume.shape[1:], bool)
        for coil in np.roll(np.arange(len(volume)), len(volume) // 2):
            present |= volume[coil] != 0
            if present.any() and not has_gaps(present):
                return  # One coil settles it for nearly every array.
    text = (
        f"{label} has gaps of zeros along the axis that is taken as x, but x is the readout, which "
        "must be fully sampled"
    )
    # In a ky-kz plane both axes have gaps, and the readout is the absent z.
    for axis, name in ((1, "y"), (0, "z")):
        can_be_readout = present.shape[axis] > 1 or name == "z"
        if can_be_readout and not has_gaps(np.moveaxis(present, axis, -1)):
            raise ExactGrappaError(f"{text}. It has none along {name}; {swap_advice(name)}")
    raise ExactGrappaError(f"{text}, and it has them along the other axes too")
