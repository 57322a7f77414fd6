"""Write a model as the arrays of a model file.

An optional array is written only where the model needs it to give the same maps after loading.
"""

from pathlib import Path
from typing import Any

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import slabs
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.grappa.model import Model
from exact_grappa.formats.model_file.schema import KSPACE_WEIGHTS, WEIGHTED_MASK
from exact_grappa.formats.output import atomic_output


def save_model(model: Model, path: str | Path, *, force: bool = False) -> None:
    """Write a model file, or say what the format cannot hold.

    The file appears whole or not at all. An existing file is replaced only with `force`.
    """
    _check_storable(model)
    arrays = _reconstruction_arrays(model) | _noise_arrays(model)
    with atomic_output(Path(path), force) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)


def _check_storable(model: Model) -> None:
    if not model.combination.linear:
        raise ExactGrappaError("a model file holds a linear combination, which combine=sos is not")
    # The support (the lines that the scan covers) is stored only with a filter or homodyne.
    if model.line_weights is None and not model.sampling.support.all():
        raise ExactGrappaError(
            "a model file's support is the whole matrix; this model's is smaller"
        )
    if model.compression is not None:
        raise ExactGrappaError("a model file has no place for the compression of virtual_coils")


def _reconstruction_arrays(model: Model) -> dict[str, Any]:
    """Return the arrays that turn k-space into the image."""
    is_weighted = model.line_weights is not None
    mask_name = WEIGHTED_MASK if is_weighted else "mask"
    arrays: dict[str, Any] = {
        mask_name: model.sampling.mask,
        "target": model.links.target,
        "source": model.links.source,
        "kernel": model.links.kernel,
        "weights": model.links.weights,
        "combination": _full_combination(model),
    }
    if model.links.slices > 1:
        arrays["multiband"] = [model.links.slices]
    if model.blip_phase is not None:
        arrays["blip_phase"] = model.blip_phase
    if is_weighted:
        arrays["support"] = model.sampling.support
        for name in KSPACE_WEIGHTS:
            if getattr(model, name) is not None:
                arrays[name] = getattr(model, name)
    if model.flat or model.coil_axis != 0:
        kspace_axes = len(model.shape) + 1
        arrays["layout"] = [kspace_axes, model.coil_axis]
    return arrays


def _full_combination(model: Model) -> Complexes:
    """Evaluate the coil combination in every voxel, (coil, z, y, x), in slabs along x."""
    combination = np.empty((model.coils, *model.grid.shape), np.complex64)
    bytes_per_plane = combination[..., 0].nbytes
    for planes in slabs(model.grid.planes, bytes_per_plane):
        combination[..., planes] = model.combination.slab(model.grid, planes).vectors().T
    return combination


def _noise_arrays(model: Model) -> dict[str, Any]:
    """Return the arrays that describe the noise of the acquired samples."""
    # The format takes every readout to be full. A partial one has less noise, so the variance of
    # the noisiest line goes into the covariance, and only differences between lines remain.
    variance = model.sampling.variance
    largest_variance = variance.max()
    arrays: dict[str, Any] = {"covariance": model.covariance * largest_variance}
    if model.pseudo_covariance is not None:
        arrays["pseudo_covariance"] = model.pseudo_covariance * largest_variance
    if (variance[model.sampling.mask] != largest_variance).any():
        arrays["line_variance"] = variance / largest_variance
    if model.profile is not None:
        arrays["profile"] = model.profile
    if model.correlation is not None:
        arrays["correlation"] = model.correlation.matrix
        if model.correlation.mirrored is not None:
            arrays["mirrored"] = model.correlation.mirrored
        if model.correlation.phase is not None:
            arrays["line_phase"] = model.correlation.phase
    if model.prescan_size is not None:
        arrays["prescan_size"] = model.prescan_size
        arrays["adaptive"] = [model.combination.adaptive]
        arrays["determined"] = [model.links.determined]
    return arrays
