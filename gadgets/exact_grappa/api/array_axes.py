"""Convert between the axes of a caller's arrays and those of the core.

The core always works on (coil, z, y, x), with the readout last. A Python caller may put the coils
on any axis, and may leave out z, or x. That order of axes is the caller's *layout*. `fit` stores it
in the model, so that the other functions take and return arrays in the same layout.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.limits import MAX_COILS, check_limit, check_matrix
from exact_grappa.core.arrays import Bools
from exact_grappa.core.grappa.model import Model


def numeric_array(values: object, name: str) -> NDArray[Any]:
    """Return an argument as a non-empty array of numbers. Errors call the argument `name`."""
    if isinstance(values, str | PathLike):
        raise UsageError(f"{name} must be an array; for a file, call replay or read_scan")
    if hasattr(values, "keys"):
        raise UsageError(f"{name} must be an array; for a volume of read_scan, call fit(**volume)")
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or not array.size:
        raise ExactGrappaError(
            f"{name} must be an array of numbers; it is {array.dtype} of shape {array.shape}"
        )
    return array


def is_mask(values: ArrayLike) -> bool:
    """Say whether an argument holds only true and false, or 1 and 0."""
    array = np.asarray(values)
    return array.dtype.kind in "biufc" and bool(((array == 0) | (array == 1)).all())


@dataclass(frozen=True)
class ArrayAxes:
    """The layout of a caller's arrays. `str()` names its axes, as in "(y, x, coil)".

    Attributes:
        image_axes: The axes other than the coils, in order: "zyx" for a 3D scan, "yx" for a 2D
            scan, or "zy" for one plane of two phase-encoded axes.
        coil_axis: The place of the coils among the axes of k-space, from 0.
    """

    image_axes: str
    coil_axis: int

    @classmethod
    def of(cls, kspace: NDArray[Any], coil_axis: object) -> "ArrayAxes":
        """Return the layout that `fit`'s arguments state. Three axes are taken as a 2D scan."""
        if kspace.ndim not in (3, 4):
            remedy = "; fit each slice and repetition on its own" if kspace.ndim > 4 else ""
            raise ExactGrappaError(
                "kspace must have the axes (coil, y, x) or (coil, z, y, x), with the coils at "
                f"coil_axis; its shape is {kspace.shape}{remedy}"
            )
        if not isinstance(coil_axis, Integral) or not -kspace.ndim <= int(coil_axis) < kspace.ndim:
            raise UsageError(
                f"coil_axis must be one of kspace's {kspace.ndim} axes, not {quoted(coil_axis)}"
            )
        return cls("zyx" if kspace.ndim == 4 else "yx", int(coil_axis) % kspace.ndim)

    @property
    def absent(self) -> tuple[int, ...]:
        """The places in (z, y, x) of the axes that the caller's arrays lack."""
        return tuple(axis for axis, name in enumerate("zyx") if name not in self.image_axes)

    @property
    def _absent_from_kspace(self) -> tuple[int, ...]:
        """The places of the `absent` axes in (coil, z, y, x)."""
        return tuple(1 + axis for axis in self.absent)

    @property
    def axes(self) -> list[str]:
        """The names of the axes of the caller's k-space, such as ["y", "x", "coil"]."""
        names = list(self.image_axes)
        names.insert(self.coil_axis, "coil")
        return names

    def __str__(self) -> str:
        return f"({', '.join(self.axes)})"

    def to_core(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a (coil, z, y, x) view of an array in this layout."""
        coils_first = np.moveaxis(values, self.coil_axis, 0)
        return np.expand_dims(coils_first, self._absent_from_kspace)

    def to_caller(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a view in this layout of a (coil, z, y, x) array."""
        return np.moveaxis(values.squeeze(self._absent_from_kspace), 0, self.coil_axis)

    def shape_for_caller(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape in this layout of an array whose (coil, z, y, x) shape is given."""
        sizes = dict(zip(("coil", "z", "y", "x"), shape, strict=True))
        return tuple(int(sizes[name]) for name in self.axes)

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a (z, y, x) image or map without the axes that the caller's arrays lack."""
        return values.squeeze(self.absent)

    def kspace(self, values: ArrayLike, name: str) -> NDArray[Any]:
        """Check k-space in this layout, and return it as (coil, z, y, x). Errors call it `name`."""
        array = numeric_array(values, name)
        if array.ndim != len(self.axes):
            raise ExactGrappaError(f"{name} must have the axes {self}; its shape is {array.shape}")
        array = self.to_core(array)
        coils, z, y, x = array.shape
        check_limit(f"the number of coils in {name}", coils, MAX_COILS)
        check_matrix(f"the matrix of {name}", z, y, x)
        return array

    def mask(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Bools:
        """Check an argument that marks lines or samples of k-space, and give it the core's axes.

        Args:
            values: True and false: (y,), (z, y), or with the axes of the image or of k-space.
                An axis of size 1 is broadcast.
            shape: The (coil, z, y, x) shape of k-space.
            name: What errors call the argument.

        Returns:
            A read-only (z, y, x) mask of samples, or a (z, y, 1) mask of whole lines.
        """
        given = np.asarray(values)
        if not is_mask(given):
            message = f"{name} must hold only true and false"
            if name == "mask" and given.dtype.kind == "c":
                message += "; a block of calibration data goes in calibration="
            raise ExactGrappaError(message)
        _, z, y, _ = shape
        mask = self._mask_with_four_axes(given != 0, (z, y))
        if mask is None or not _mask_fits(mask.shape, shape):
            raise ExactGrappaError(self._wrong_mask_shape(given.shape, shape, name))
        if (mask != mask[0]).any():
            raise ExactGrappaError(
                f"{name} varies along axis {self.coil_axis}, which coil_axis takes for the coils; "
                "all coils have the same lines"
            )
        if not mask.any():
            raise ExactGrappaError(f"{name} marks no line")
        return np.broadcast_to(mask[0], (z, y, mask.shape[-1]))

    def readout_remedy(self) -> str:
        """End a message that says "... along": name the readout's axis, and say how to move it."""
        y, x = self.axes.index("y"), self.axes.index("x")
        return (
            f"axis {x}, which is taken as the readout and must be fully sampled; put the readout "
            f"there, as with kspace.swapaxes({y}, {x})"
        )

    def _mask_with_four_axes(self, mask: Bools, lines_shape: tuple[int, int]) -> Bools | None:
        """Return a mask as (coil, z, y, x), with 1 for the axes that it lacks, if it has a form."""
        if mask.ndim == 1 or mask.shape == lines_shape:
            return np.array(mask[..., None], ndmin=4)
        if mask.ndim == len(self.axes):
            return self.to_core(mask)
        if mask.ndim == len(self.image_axes):
            return np.array(mask, ndmin=4)
        return None

    def _wrong_mask_shape(self, given: tuple[int, ...], shape: tuple[int, ...], name: str) -> str:
        """Say which shapes a mask may have, and guess why the `given` one is different."""
        _, z, y, x = shape
        is_2d = self.image_axes == "yx"
        lines_shape = f"(y,) = ({y},)" if is_2d else f"(z, y) = {(z, y)}"
        message = (
            f"{name} has shape {given}; with kspace as {self}, it must have the shape "
            f"{lines_shape}, or that of the image or of kspace"
        )
        if [size for size in given if size > 1] == [x]:
            message += f". It runs along {self.readout_remedy()}"
        elif is_2d and len(given) == 2:
            message += ". A 3D scan has four axes, (coil, z, y, x)"
        return message


def _mask_fits(mask_shape: tuple[int, ...], kspace_shape: tuple[int, ...]) -> bool:
    """Say whether a mask broadcasts to k-space, and tells its lines apart. Both have four axes."""
    broadcasts = all(
        size in (1, whole) for size, whole in zip(mask_shape, kspace_shape, strict=True)
    )
    _, mask_z, mask_y, _ = mask_shape
    _, z, y, _ = kspace_shape
    treats_all_lines_alike = mask_z * mask_y == 1 and z * y > 1
    return broadcasts and not treats_all_lines_alike


def check_is_model(model: object) -> None:
    """Refuse an argument that should be a model, and is not."""
    if not isinstance(model, Model):
        raise UsageError(f"model must come from fit or load_model; it is a {type(model).__name__}")


def split_layout(model: Model) -> tuple[Model, ArrayAxes]:
    """Return a model with the (z, y, x) shape that the core needs, and the caller's layout."""
    check_is_model(model)
    if not model.flat:
        return model, ArrayAxes("zyx", model.coil_axis)
    image_axes = "yx" if model.grid.z.size == 1 else "zy"
    return replace(model, flat=False), ArrayAxes(image_axes, model.coil_axis)
