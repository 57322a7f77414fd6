"""Noise statistics beyond the maps: between coils, between parts, between voxels, and of regions.

These public functions follow `fit` or `load_model`. They check the caller's arguments, and leave
the mathematics to `core.propagation`. All are exact for the model's fixed weights and combination.
A sum of squares is first linearized about the image, which is why it needs the k-space.
docs/reference/noise-statistics.md has examples.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.array_axes import ArrayAxes, split_layout
from exact_grappa.api.arrays import lines_for_noise, model_lines
from exact_grappa.api.keywords import computing
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.core.arrays import Bools, Complexes, Reals, safe_divide, unit_phase
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import homodyne_phase, reconstruct_image
from exact_grappa.core.propagation.adjoint import sum_moments, voxel_moments
from exact_grappa.core.propagation.bias import is_corrected, without_prescan_correction
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.moments import coil_moments, part_moments
from exact_grappa.core.propagation.sos import linearized

_PARTS = ("magnitude", "real", "imaginary")
"""What `region_noise` can average."""


def coil_covariance(
    model: Model,
    *,
    z: int | None = None,
    y: int | None = None,
    x: int | None = None,
    threads: int | None = None,
) -> tuple[Complexes, Complexes]:
    """Compute the covariance and the pseudo-covariance of the coil images' noise a.

    Each index that is given fixes its axis: all of them pick a voxel, and one picks a slice.

    Args:
        model: From `fit` or `load_model`.
        z: An index along z.
        y: An index along y.
        x: An index along x.
        threads: The most cores to use.

    Returns:
        E[a a^H] and E[a a^T], complex128, with the image's other axes and then (coil, coil).
    """
    model, layout = split_layout(model)
    indices = []
    fixed_axes = []
    for axis, (name, index, size) in enumerate(zip("zyx", (z, y, x), model.shape, strict=True)):
        if index is None:
            indices.append(np.arange(size))
        else:
            indices.append(np.array([_checked_index(name, index, size)]))
        if index is not None or axis in layout.absent:
            fixed_axes.append(axis)
    with computing(threads):
        covariance, pseudo = coil_moments(model, *indices)
    return covariance.squeeze(tuple(fixed_axes)), pseudo.squeeze(tuple(fixed_axes))


def part_variances(
    model: Model, kspace: ArrayLike | None = None, *, threads: int | None = None
) -> tuple[Reals, Reals, Reals]:
    """Compute the noise of the image's real and imaginary parts.

    Args:
        model: From `fit` or `load_model`.
        kspace: In the model's layout. Only `combine="sos"` needs it; its real part is the image.
        threads: The most cores to use.

    Returns:
        The variance of the real part, that of the imaginary part, and their covariance. Each is
            float64, of the image's shape. Homodyne's image is real, so the last two are 0.
    """
    with computing(threads):
        model, layout = split_layout(model)
        model = linearized(model, lines_for_noise(model, layout, kspace))
        real, imaginary, covariance = part_moments(model)
    return layout.image(real), layout.image(imaginary), layout.image(covariance)


def voxel_correlation(
    model: Model,
    voxel: Sequence[int],
    kspace: ArrayLike | None = None,
    *,
    threads: int | None = None,
) -> tuple[Complexes, Complexes]:
    """Compute the correlation of every voxel's noise n with one voxel's noise n0.

    Args:
        model: From `fit` or `load_model`.
        voxel: That voxel's indices in the image, (z, y, x) or (y, x).
        kspace: In the model's layout. Only `combine="sos"` and homodyne need it.
        threads: The most cores to use.

    Returns:
        E[n conj(n0)] and E[n n0], over sqrt(E|n|^2 E|n0|^2). Each is complex64, of the image's
            shape, and 0 where a voxel has no noise. With homodyne both are the same, and real.
    """
    model, layout = split_layout(model)
    position = _checked_voxel(voxel, model, layout)
    with computing(threads):
        model = linearized(model, lines_for_noise(model, layout, kspace))
        # The moments are not corrected for a short prescan, so the noise map must not be either.
        noise = exact_maps(without_prescan_correction(model)).noise.astype(float)
        covariance, pseudo = voxel_moments(model, position)
        if model.homodyne:
            phase = _homodyne_phase(model, layout, kspace)
            covariance = pseudo = (covariance * phase.conj() * phase[position]).real
    # The noise map is that of one part, so E|n|^2 = 2 noise^2.
    scale = 2 * noise * noise[position]
    return (
        layout.image(safe_divide(covariance, scale).astype(np.complex64)),
        layout.image(safe_divide(pseudo, scale).astype(np.complex64)),
    )


def region_noise(
    model: Model,
    region: ArrayLike,
    kspace: ArrayLike | None = None,
    *,
    part: Literal["magnitude", "real", "imaginary"] = "magnitude",
    threads: int | None = None,
) -> float:
    """Compute the standard deviation of the image's mean over a region.

    Args:
        model: From `fit` or `load_model`.
        region: Booleans of the image's shape, true inside.
        kspace: In the model's layout. The magnitude, `combine="sos"` and homodyne need it.
        part: What is averaged. The real and imaginary parts are exact. The magnitude is exact to
            first order in the noise, so the region must lie well above the noise floor.
        threads: The most cores to use.

    Returns:
        The standard deviation, in the image's units.
    """
    model, layout = split_layout(model)
    _check_part(part, model)
    inside = _checked_region(region, model, layout)
    # The mean is written as Re(T), where T is the sum of the complex image times these weights.
    weights = inside.reshape(model.shape).astype(complex) / np.count_nonzero(inside)
    with computing(threads):
        model = linearized(model, lines_for_noise(model, layout, kspace))
        if model.homodyne:
            weights *= _homodyne_phase(model, layout, kspace).conj()
        if part == "imaginary":
            weights *= -1j
        elif part == "magnitude":  # To first order, only noise in the image's own phase counts.
            weights *= _image_phase(model, layout, kspace).conj()
        if is_corrected(model):  # For a short prescan, each voxel's noise grows as the map's does.
            weights *= safe_divide(
                exact_maps(model).noise, exact_maps(without_prescan_correction(model)).noise
            )
        variance, pseudo_variance = sum_moments(model, weights)
    # var Re(T) = (E|T|^2 + Re E[T^2]) / 2, which rounding may take below zero.
    return (max(0.0, variance + pseudo_variance.real) / 2) ** 0.5


def _checked_index(name: str, value: object, size: int) -> int:
    """Return an index along an axis of `size`. A negative one counts from the end."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        index = int(value)
        if -size <= index < size:
            return index % size
    raise ExactGrappaError(f"{name} must be an index from 0 to {size - 1}, not {quoted(value)}")


def _checked_voxel(voxel: Sequence[int], model: Model, layout: ArrayAxes) -> tuple[int, int, int]:
    """Return the (z, y, x) of a voxel that the caller gave along the axes of the layout."""
    if np.shape(voxel) != (len(layout.image_axes),):
        count = "two" if layout.absent else "three"
        axes = ", ".join(layout.image_axes)
        raise ExactGrappaError(f"voxel must be {count} indices, ({axes}), not {quoted(voxel)}")
    given = dict(zip(layout.image_axes, voxel, strict=True))
    z, y, x = (
        _checked_index(name, given.get(name, 0), size)
        for name, size in zip("zyx", model.shape, strict=True)
    )
    return z, y, x


def _check_part(part: str, model: Model) -> None:
    if part not in _PARTS:
        raise UsageError(f"part cannot be {quoted(part)}; valid: {', '.join(_PARTS)}")
    if part != "magnitude" and not model.combination.linear:
        raise UsageError("combine=sos has no phase; use part='magnitude'")
    if part == "imaginary" and model.homodyne:
        raise UsageError("homodyne's image is real; use part='real' or part='magnitude'")


def _checked_region(region: ArrayLike, model: Model, layout: ArrayAxes) -> Bools:
    sizes = dict(zip("zyx", model.shape, strict=True))
    image_shape = tuple(sizes[axis] for axis in layout.image_axes)
    inside = np.asarray(region)
    if inside.shape != image_shape or not np.isin(inside, (0, 1)).all():
        axes = ", ".join(layout.image_axes)
        raise ExactGrappaError(f"region must be booleans of shape ({axes}) = {image_shape}")
    if not inside.any():
        raise ExactGrappaError("region marks no voxel")
    return inside


def _homodyne_phase(model: Model, layout: ArrayAxes, kspace: ArrayLike | None) -> Complexes:
    """Return the phase that homodyne removes, as (z, y, x) numbers of magnitude 1."""
    if kspace is None:
        raise ExactGrappaError(
            "with homodyne, the noise between voxels depends on the image's phase; pass the k-space"
        )
    return homodyne_phase(model, model_lines(model, layout, kspace))


def _image_phase(model: Model, layout: ArrayAxes, kspace: ArrayLike | None) -> Complexes:
    """Return the phase of the reconstructed image, as (z, y, x) numbers of magnitude 1."""
    if kspace is None:
        raise ExactGrappaError(
            "the magnitude's noise depends on the image's phase; pass the k-space, or "
            "choose part='real' or part='imaginary'"
        )
    return unit_phase(reconstruct_image(model, model_lines(model, layout, kspace)))
