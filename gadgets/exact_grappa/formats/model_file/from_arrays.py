"""Check the values of a model file's arrays, and build the model that they define.

The arrays may come from another program, so each error names the array at fault. The required
arrays give a plain GRAPPA reconstruction, and the optional ones are added to it step by step.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import MAX_MULTIBAND
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.given import (
    checked_correlation,
    checked_covariance,
    checked_pseudo_covariance,
)
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.propagation.pseudo import mirror_planes
from exact_grappa.formats.model_file.schema import KSPACE_WEIGHTS, check_shapes

Arrays = Mapping[str, NDArray[Any]]

_PEAK_RANGES = {"weights": (0, 1e5), "covariance": (1e-30, 1e30), "combination": (1e-12, 1e12)}
"""The range of the largest value in each complex array. Within these ranges, the variances stay
in the range of single precision."""

_FACTOR_RANGE = (1e-6, 1e6)
"""The range of a real factor on the noise or on k-space. Real factors are near 1, and the bounds
keep a wrong one from overflowing or vanishing in single precision."""

_PRESCAN_SAMPLES_END = 2**40
"""Beyond any prescan's number of samples, and still exact as an integer."""


class _SavedWalsh(VoxelCombination):
    """Walsh's combination as a file holds it, voxel by voxel.

    It was fitted to the file's own noise covariance, which adds to the correction of the maps for
    a short prescan.
    """

    adaptive = True


def model_from_arrays(arrays: Arrays) -> Model:
    """Return the model that the arrays define, or say how they are inconsistent.

    Args:
        arrays: By their names in docs/reference/model-file.md. The mask is always under `mask`.
    """
    check_shapes({name: values.shape for name, values in arrays.items()})
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ExactGrappaError(f"{name} holds NaN or infinity")
    model = _plain_model(arrays)
    model = _with_noise_details(model, arrays)
    model = _with_prescan_correction(model, arrays)
    model = _with_layout(model, arrays)
    return _with_kspace_weights(model, arrays)


def _plain_model(arrays: Arrays) -> Model:
    """Return the reconstruction of full readouts with white noise, without a filter."""
    mask = _checked_mask(arrays["mask"])
    links = _checked_links(arrays, mask)
    coils, *matrix = arrays["combination"].shape
    covariance = checked_covariance(_checked_complex("covariance", arrays["covariance"]), coils)
    vectors = _checked_complex("combination", arrays["combination"])
    is_adaptive = "adaptive" in arrays and arrays["adaptive"].any()
    return Model(
        grid=Grid.plain(*matrix),
        sampling=Sampling.plain(mask),
        links=links,
        covariance=covariance,
        combination=_SavedWalsh(vectors) if is_adaptive else VoxelCombination(vectors),
        pseudo_covariance=checked_pseudo_covariance(arrays.get("pseudo_covariance"), covariance),
        blip_phase=arrays["blip_phase"].astype(float) if "blip_phase" in arrays else None,
    )


def _checked_mask(values: NDArray[Any]) -> Bools:
    if not np.isin(values, (0, 1)).all():
        raise ExactGrappaError("mask must hold only true and false")
    if not values.any():
        raise ExactGrappaError("mask marks no line as acquired")
    return values.astype(bool)


def _checked_links(arrays: Arrays, mask: Bools) -> Links:
    """Return the GRAPPA weights as links, each from an acquired line to a line that it feeds."""
    target = _checked_indices("target", arrays["target"], mask.shape)
    source = _checked_indices("source", arrays["source"], mask.shape)
    kernel = _checked_indices("kernel", arrays["kernel"], (len(arrays["weights"]),))
    slices = 1
    if "multiband" in arrays:
        slices = _checked_indices("multiband", arrays["multiband"], (MAX_MULTIBAND + 1,)).item()
    weights = _checked_complex("weights", arrays["weights"])
    links = Links(target, source, kernel, weights, slices=slices)
    if slices < 1:
        raise ExactGrappaError("multiband must be at least 1")
    # Slice-GRAPPA rewrites every acquired line, and plain GRAPPA none.
    if slices > 1 and links.kept(mask).any():
        raise ExactGrappaError("with multiband, target must name every line that mask marks")
    if slices == 1 and mask[tuple(target.T)].any():
        raise ExactGrappaError("target names a line that mask marks as acquired")
    if not mask[tuple(source.T)].all():
        raise ExactGrappaError("source names a line that mask does not mark as acquired")
    return links


def _with_noise_details(model: Model, arrays: Arrays) -> Model:
    """Add how the noise varies between lines and along x, and how it is correlated along x."""
    if "line_variance" in arrays:
        mask = model.sampling.mask
        variance = np.zeros(mask.shape)
        variance[mask] = _checked_factors("line_variance", arrays["line_variance"][mask])
        model = replace(model, sampling=replace(model.sampling, variance=variance))
    if "profile" in arrays:
        model = replace(model, profile=_checked_factors("profile", arrays["profile"]))
    if "correlation" in arrays:
        given = Correlation(arrays["correlation"], arrays.get("mirrored"), arrays.get("line_phase"))
        model = replace(model, correlation=checked_correlation(given, model.shape, "correlation"))
    return model


def _with_prescan_correction(model: Model, arrays: Arrays) -> Model:
    """Add what corrects the maps for a covariance that comes from few noise samples."""
    if "prescan_size" in arrays:
        ends = (_PRESCAN_SAMPLES_END, model.coils + 1)
        samples, channels = _checked_indices("prescan_size", arrays["prescan_size"], ends).tolist()
        if not 0 < channels < samples:
            raise ExactGrappaError("prescan_size must have a channel, and more samples than those")
        model = replace(model, prescan_size=(samples, channels))
    if "determined" in arrays:
        determined = float(arrays["determined"][0])
        if not 0 <= determined <= 1:
            raise ExactGrappaError("determined must be a share from 0 to 1")
        model = replace(model, links=replace(model.links, determined=determined))
    return model


def _with_layout(model: Model, arrays: Arrays) -> Model:
    """Add how many axes a Python caller's k-space has, and which of them holds the coils."""
    if "layout" not in arrays:
        return model
    axis_count, coil_axis = _checked_indices("layout", arrays["layout"], ends=(5, 4)).tolist()
    z, _, x = model.shape
    fewest_axes = 3 if z == 1 or x == 1 else 4
    if coil_axis >= axis_count or axis_count < fewest_axes:
        raise ExactGrappaError("layout must be 4 axes, or 3 if z or x is 1, and then one of them")
    return replace(model, flat=axis_count == 3, coil_axis=coil_axis)


def _with_kspace_weights(model: Model, arrays: Arrays) -> Model:
    """Add a filter and homodyne, and their support: the lines that are acquired or filled."""
    weights: dict[str, Any] = {
        name: arrays[name].astype(float) for name in KSPACE_WEIGHTS if name in arrays
    }
    if not weights:
        return model
    least, most = _FACTOR_RANGE
    for name, values in weights.items():
        if not least <= abs(values).max() <= most:
            raise ExactGrappaError(f"the largest value in {name} must be from 1e-06 to 1e+06")
    mask = model.sampling.mask
    weights.setdefault("line_weights", np.ones(mask.shape))
    support = arrays.get("support", model.sampling.support).astype(bool)
    if not (support[mask].all() and support[tuple(model.links.target.T)].all()):
        raise ExactGrappaError("support must mark every line that is acquired or filled")
    model = replace(model, sampling=replace(model.sampling, support=support), **weights)
    _check_kspace_weights(model)
    return model


def _check_kspace_weights(model: Model) -> None:
    """Refuse a filter or homodyne for which the maps would be undefined or inexact."""
    if not model.line_power.any():
        raise ExactGrappaError("line_weights are 0 in the whole support")
    if model.homodyne and model.pseudo_covariance is not None:
        raise ExactGrappaError("phase_weights need circular noise, and so no pseudo_covariance")
    window = model.readout_weights
    if window is None:
        return
    if not np.allclose(window, window[mirror_planes(len(window))], rtol=1e-6, atol=0):
        raise ExactGrappaError("readout_weights must be symmetric about the centre")
    with np.errstate(all="ignore"):
        if not model.plane_variance.min() > 0:  # Written so that NaN is refused too.
            raise ExactGrappaError("readout_weights leave none of the noise in correlation")


def _checked_indices(name: str, values: NDArray[Any], ends: tuple[int, ...]) -> NDArray[np.intp]:
    """Return values as integers. `ends` has an exclusive bound for each column, or one for all."""
    if ((values < 0) | (values >= np.array(ends)) | (values % 1 != 0)).any():
        raise ExactGrappaError(f"{name} must hold whole numbers from 0 to below {ends}")
    return values.astype(np.intp)


def _checked_complex(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """Return values as complex128, or as they are if complex64. All zeros pass the check."""
    least, most = _PEAK_RANGES[name]
    peak = float(max(abs(part).max(initial=0) for part in (values.real, values.imag)))
    if peak != 0 and not least <= peak <= most:
        raise ExactGrappaError(
            f"the largest value in {name} is {peak:.3g}; it must be from {least:g} to {most:g}"
        )
    return values.astype(np.complex64 if values.dtype == np.complex64 else complex, copy=False)


def _checked_factors(name: str, values: NDArray[Any]) -> Reals:
    least, most = _FACTOR_RANGE
    if ((values < least) | (values > most)).any():
        raise ExactGrappaError(f"{name} must hold factors from {least:g} to {most:g}")
    return values.astype(float)
