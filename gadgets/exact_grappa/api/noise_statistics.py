"""Noise statistics beyond the maps: between coils, between parts, between voxels, and of regions.

All are exact for the model's fixed weights and combination. See docs/reference/noise-statistics.md.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.array_axes import ArrayAxes, unpacked
from exact_grappa.api.arrays import lines_for_noise, model_lines
from exact_grappa.api.keywords import computing
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.core.arrays import Complexes, Reals, ratio, unit_phase
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import homodyne_phase, reconstruct_image
from exact_grappa.core.propagation.adjoint import sum_moments, voxel_moments
from exact_grappa.core.propagation.bias import as_known, is_corrected
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.moments import coil_moments, part_moments
from exact_grappa.core.propagation.sos import linearized

_PARTS = ("magnitude", "real", "imaginary")


def _index(name: str, value: object, size: int) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not -size <= (index := int(str(value))) < size:
        raise ExactGrappaError(f"{name} must be an index from 0 to {size - 1}, not {quoted(value)}")
    return index % size


def _phase(model: Model, layout: ArrayAxes, kspace: ArrayLike | None) -> Complexes:
    """Return the (z, y, x) phasors that homodyne removes."""
    if kspace is None:
        raise ExactGrappaError(
            "with homodyne, the noise between voxels depends on the image's phase; pass the k-space"
        )
    return homodyne_phase(model, model_lines(model, layout, kspace))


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
    model, layout = unpacked(model)
    chosen = [
        0 if value is None and axis in layout.absent else value
        for axis, value in enumerate((z, y, x))
    ]
    indices = [
        np.arange(size) if value is None else np.array([_index(name, value, size)])
        for name, value, size in zip("zyx", chosen, model.shape, strict=True)
    ]
    with computing(threads):
        covariance, pseudo = coil_moments(model, *indices)
    fixed = tuple(axis for axis, value in enumerate(chosen) if value is not None)
    return covariance.squeeze(fixed), pseudo.squeeze(fixed)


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
        model, layout = unpacked(model)
        moments = part_moments(linearized(model, lines_for_noise(model, layout, kspace)))
    real, imaginary, between = map(layout.image, moments)
    return real, imaginary, between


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
    model, layout = unpacked(model)
    if np.shape(voxel) != (len(layout.image_axes),):
        count, axes = "two" if layout.absent else "three", ", ".join(layout.image_axes)
        raise ExactGrappaError(f"voxel must be {count} indices, ({axes}), not {quoted(voxel)}")
    at = dict(zip(layout.image_axes, voxel, strict=True))
    z, y, x = map(_index, "zyx", (at.get(name, 0) for name in "zyx"), model.shape)
    with computing(threads):
        model = linearized(model, lines_for_noise(model, layout, kspace))
        noise = exact_maps(as_known(model)).noise.astype(float)
        moments = voxel_moments(model, (z, y, x))
        if model.homodyne:
            phase = _phase(model, layout, kspace)
            moments = ((moments[0] * phase.conj() * phase[z, y, x]).real,) * 2
    scale = 2 * noise * noise[z, y, x]
    plain, pseudo = (layout.image(ratio(each, scale).astype(np.complex64)) for each in moments)
    return plain, pseudo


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
    shape, (model, layout) = model.shape, unpacked(model)
    if part not in _PARTS:
        raise UsageError(f"part cannot be {quoted(part)}; valid: {', '.join(_PARTS)}")
    if part != "magnitude" and not model.combination.linear:
        raise UsageError("combine=sos has no phase; use part='magnitude'")
    if part == "imaginary" and model.homodyne:
        raise UsageError("homodyne's image is real; use part='real' or part='magnitude'")
    inside = np.asarray(region)
    if inside.shape != shape or not np.isin(inside, (0, 1)).all():
        axes = ", ".join(layout.image_axes)
        raise ExactGrappaError(f"region must be booleans of shape ({axes}) = {shape}")
    if not inside.any():
        raise ExactGrappaError("region marks no voxel")
    weights = inside.reshape(model.shape).astype(complex) / np.count_nonzero(inside)
    with computing(threads):
        model = linearized(model, lines_for_noise(model, layout, kspace))
        if model.homodyne:
            weights *= _phase(model, layout, kspace).conj()
        if part == "imaginary":
            weights *= -1j
        elif part == "magnitude":
            if kspace is None:
                raise ExactGrappaError(
                    "the magnitude's noise depends on the image's phase; pass the k-space, or "
                    "choose part='real' or part='imaginary'"
                )
            image = reconstruct_image(model, model_lines(model, layout, kspace))
            weights *= unit_phase(image).conj()
        if is_corrected(model):  # Each voxel's noise grows as the noise map's does.
            weights *= ratio(exact_maps(model).noise, exact_maps(as_known(model)).noise)
        variance, pseudo = sum_moments(model, weights)
    return (max(0.0, variance + pseudo.real) / 2) ** 0.5
