"""The arrays that a model file may hold, and the check that their shapes agree.

The check needs only shapes, so it can refuse a file before any array is read into memory.
docs/reference/model-file.md gives the meaning of each array.
"""

from collections.abc import Mapping
from typing import NamedTuple

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_COILS, MAX_KERNEL_SIZE, check_limit, check_matrix

Shape = tuple[int, ...]

# The values of NumPy's `dtype.kind` that are accepted. Other programs often store flags and indices
# as floating point, so the values are checked later, and the type only loosely.
_FLAGS = "biuf"
_REAL = "iuf"
_COMPLEX = "iufc"


class ArraySpec(NamedTuple):
    """What the format demands of one array.

    Attributes:
        kinds: The values of `dtype.kind` that it may have.
        axes: For each axis, its fixed size or its name. `n` counts the links, each of which feeds
            one line from one acquired line. `k` counts the distinct sets of weights that the links
            share, and `taps` is the kernel's length along the readout.
        required: Whether every file must have the array.
    """

    kinds: str
    axes: tuple[str | int, ...]
    required: bool = False


ARRAYS = {
    "mask": ArraySpec(_FLAGS, ("z", "y"), required=True),
    "target": ArraySpec(_REAL, ("n", 2), required=True),
    "source": ArraySpec(_REAL, ("n", 2), required=True),
    "kernel": ArraySpec(_REAL, ("n",), required=True),
    "weights": ArraySpec(_COMPLEX, ("k", "taps", "coil out", "coil in"), required=True),
    "covariance": ArraySpec(_COMPLEX, ("coil", "coil"), required=True),
    "combination": ArraySpec(_COMPLEX, ("coil", "z", "y", "x"), required=True),
    "pseudo_covariance": ArraySpec(_COMPLEX, ("coil", "coil")),
    "line_variance": ArraySpec(_REAL, ("z", "y")),
    "profile": ArraySpec(_REAL, ("x",)),
    "correlation": ArraySpec(_COMPLEX, ("x", "x")),
    "mirrored": ArraySpec(_FLAGS, ("z", "y")),
    "line_phase": ArraySpec(_REAL, ("z", "y", "x")),
    "prescan_size": ArraySpec(_REAL, (2,)),
    "adaptive": ArraySpec(_FLAGS, (1,)),
    "determined": ArraySpec(_REAL, (1,)),
    "multiband": ArraySpec(_REAL, (1,)),
    "blip_phase": ArraySpec(_REAL, ("z", "y")),
    "layout": ArraySpec(_REAL, (2,)),
    "line_weights": ArraySpec(_REAL, ("z", "y")),
    "readout_weights": ArraySpec(_REAL, ("x",)),
    "phase_weights": ArraySpec(_REAL, ("z", "y")),
    "support": ArraySpec(_FLAGS, ("z", "y")),
}
"""Every array of the format, by name. A file's other arrays are ignored."""

KSPACE_WEIGHTS = ("line_weights", "readout_weights", "phase_weights")
"""The arrays of a k-space filter and of homodyne. `Model` has an attribute of each name."""

WEIGHTED_MASK = "weighted_mask"
"""The name under which `mask` is stored if the file has `KSPACE_WEIGHTS`. A reader that does not
know those arrays then misses `mask` and refuses the file, where it would give wrong maps."""


def check_shapes(shapes: Mapping[str, Shape]) -> None:
    """Refuse a model that lacks an array, exceeds a limit, or has shapes that disagree.

    Args:
        shapes: The shape of each array that is present, by its name in `ARRAYS`.
    """
    _check_axis_counts(shapes)
    coils, z, y, x = shapes["combination"]
    check_matrix("the combination's matrix", z, y, x)
    check_limit("the number of coils", coils, MAX_COILS)
    _check_sizes_agree(shapes)
    if not coils:
        raise ExactGrappaError("combination has no coils")
    _, taps, _, _ = shapes["weights"]
    if taps % 2 == 0:
        raise ExactGrappaError(f"weights has {taps} taps; the number must be odd")
    if taps > x:
        raise ExactGrappaError(f"weights has {taps} taps, more than the readout's {x} points")
    check_limit("the number of taps", taps, 2 * MAX_KERNEL_SIZE + 1)


def _check_axis_counts(shapes: Mapping[str, Shape]) -> None:
    for name, spec in ARRAYS.items():
        if name not in shapes:
            if spec.required:
                raise ExactGrappaError(f"the array {name} is missing")
        elif len(shapes[name]) != len(spec.axes):
            axes = str(spec.axes).replace("'", "")
            raise ExactGrappaError(f"{name} has shape {shapes[name]}; it must be {axes}")


def _check_sizes_agree(shapes: Mapping[str, Shape]) -> None:
    """Compare every shape with the sizes that `combination`, `kernel` and `weights` set."""
    coils, z, y, x = shapes["combination"]
    (links,) = shapes["kernel"]
    weight_sets, taps, _, _ = shapes["weights"]
    sizes = {"z": z, "y": y, "x": x, "n": links, "k": weight_sets, "taps": taps}
    sizes |= {"coil": coils, "coil out": coils, "coil in": coils}
    for name, spec in ARRAYS.items():
        expected = tuple(sizes[axis] if isinstance(axis, str) else axis for axis in spec.axes)
        if name in shapes and shapes[name] != expected:
            raise ExactGrappaError(
                f"{name} has shape {shapes[name]}, but combination {(coils, z, y, x)} and "
                f"the {links} entries of kernel call for {expected}"
            )
