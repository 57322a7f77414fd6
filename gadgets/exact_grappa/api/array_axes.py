"""Between the order of a caller's arrays and the core's, which is (coil, z, y, x)."""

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


def numbers(values: object, name: str) -> NDArray[Any]:
    """Return an argument as an array of numbers."""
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
    """The caller's axes."""

    image_axes: str
    """zyx, yx for a 2D scan, or zy for a plane of two phase-encoded axes."""
    coil_axis: int

    @classmethod
    def of(cls, kspace: NDArray[Any], coil_axis: object) -> "ArrayAxes":
        """Return the layout of `fit`'s arguments."""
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
        return cls("zyx"[4 - kspace.ndim :], int(coil_axis) % kspace.ndim)

    @property
    def absent(self) -> tuple[int, ...]:
        """The axes of (z, y, x) that the caller's arrays lack."""
        return tuple(axis for axis, name in enumerate("zyx") if name not in self.image_axes)

    @property
    def axes(self) -> list[str]:
        """The names of the caller's axes of k-space."""
        return [*self.image_axes[: self.coil_axis], "coil", *self.image_axes[self.coil_axis :]]

    def __str__(self) -> str:
        return f"({', '.join(self.axes)})"

    def inward(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a (coil, z, y, x) view of an array in this layout."""
        values = np.moveaxis(values, self.coil_axis, 0)
        return np.expand_dims(values, [1 + axis for axis in self.absent])

    def outward(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a view of (coil, z, y, x) values in this layout."""
        return np.moveaxis(values.squeeze(tuple(1 + a for a in self.absent)), 0, self.coil_axis)

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return (z, y, x) values with the caller's axes."""
        return values.squeeze(self.absent)

    def kspace(self, values: ArrayLike, name: str) -> NDArray[Any]:
        """Return an argument that holds k-space as (coil, z, y, x)."""
        array = numbers(values, name)
        if array.ndim != len(self.axes):
            raise ExactGrappaError(f"{name} must have the axes {self}; its shape is {array.shape}")
        array = self.inward(array)
        check_limit(f"the number of coils in {name}", len(array), MAX_COILS)
        check_matrix(f"the matrix of {name}", *array.shape[1:])
        return array

    def mask(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Bools:
        """Return a mask of lines or samples as (z, y, x or 1), for (coil, z, y, x) `shape`."""
        given = np.asarray(values)
        if not is_mask(given):
            block = name == "mask" and given.dtype.kind == "c"
            raise ExactGrappaError(
                f"{name} must hold only true and false"
                + "; a block of calibration data goes in calibration=" * block
            )
        mask = given != 0
        if mask.ndim == 1 or mask.shape == shape[1:3]:
            mask = mask[..., None]
        elif mask.ndim == len(self.axes):
            mask = self.inward(mask)
        elif mask.ndim != len(self.image_axes):
            mask = np.zeros(0, bool)
        mask = np.array(mask, ndmin=4)
        fits = all(size in (1, whole) for size, whole in zip(mask.shape, shape, strict=True))
        if not fits or mask.shape[1:3] == (1, 1) != shape[1:3]:
            raise ExactGrappaError(self._mask_fault(given.shape, shape, name))
        if (mask != mask[0]).any():
            raise ExactGrappaError(
                f"{name} varies along axis {self.coil_axis}, which coil_axis takes for the coils; "
                "all coils have the same lines"
            )
        if not mask.any():
            raise ExactGrappaError(f"{name} marks no line")
        return np.broadcast_to(mask[0], (*shape[1:3], mask.shape[3]))

    def _mask_fault(self, given: tuple[int, ...], shape: tuple[int, ...], name: str) -> str:
        flat = self.image_axes == "yx"
        lines = f"(y,) = ({shape[2]},)" if flat else f"(z, y) = {shape[1:3]}"
        fault = (
            f"{name} has shape {given}; with kspace as {self}, it must have the shape {lines}, "
            "or that of the image or of kspace"
        )
        if [size for size in given if size > 1] == [shape[3]]:
            fault += f". It runs along {self.readout_remedy()}"
        elif flat and len(given) == 2:
            fault += ". A 3D scan has four axes, (coil, z, y, x)"
        return fault

    def readout_remedy(self) -> str:
        """Name the readout's axis, and say what to do if it is the undersampled one."""
        y, x = self.axes.index("y"), self.axes.index("x")
        return (
            f"axis {x}, which is taken as the readout and must be fully sampled; put the readout "
            f"there, as with kspace.swapaxes({y}, {x})"
        )


def unpacked(model: Model) -> tuple[Model, ArrayAxes]:
    """Return a caller's model as the core takes it, and its layout."""
    if not isinstance(model, Model):
        raise UsageError(f"model must come from fit or load_model; it is a {type(model).__name__}")
    if not model.flat:
        return model, ArrayAxes("zyx", model.coil_axis)
    return replace(model, flat=False), ArrayAxes(
        "yx" if model.grid.z.size == 1 else "zy", model.coil_axis
    )
