"""The public `apply`, `fill` and `noise_maps`: what a model gives for k-space in NumPy arrays.

They follow `fit` or `load_model`. Each turns the caller's array into the core's (coil, z, y, x),
calls the code that the gadgets use, and returns the result in the caller's order of axes, which is
called the layout. FFTs are centred and unitary.
"""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exact_grappa.api.acquired import finite_lines, write_into_kspace
from exact_grappa.api.array_axes import ArrayAxes, numeric_array, split_layout
from exact_grappa.api.keywords import computing
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation import linear
from exact_grappa.core.propagation.maps import exact_maps


class Maps(linear.NoiseMaps):
    """Noise maps: float32, of the image's shape, and 0 in a voxel whose combination is 0.

    Attributes:
        gfactor: The g-factor, for the effective acceleration.
        noise: The standard deviation of the real or the imaginary part, in the image's units.
        effective_variance: With `combine="sos"`, the variance in each real part of the matching
            noncentral chi. Otherwise None.
        effective_coils: With `combine="sos"`, that distribution's number of coils.
        response: The share of a point's signal that the reconstruction keeps; 1 if nothing is lost.
            A low g is often paid for here. It is None for a simultaneous slice whose model file
            lacks `blip_phase`.
    """

    def __repr__(self) -> str:
        names = ", ".join(name for name, values in vars(self).items() if values is not None)
        return f"<Maps {self.gfactor.shape}: {names}; g up to {self.gfactor.max():.3g}>"


def _checked_kspace(model: Model, layout: ArrayAxes, kspace: ArrayLike) -> NDArray[Any]:
    """Return the caller's k-space as (coil, z, y, x), unless its shape is not the model's."""
    given = numeric_array(kspace, "kspace")
    physical_coils = model.coils if model.compression is None else model.compression.shape[1]
    expected = layout.shape_for_caller((physical_coils, *model.shape))
    if given.shape != expected:
        raise ExactGrappaError(
            f"kspace has shape {given.shape}; the model is for {layout} = {expected}"
        )
    return layout.to_core(given)


def model_lines(model: Model, layout: ArrayAxes, kspace: ArrayLike) -> Lines:
    """Return the acquired lines of the caller's k-space, ready for the model's weights.

    They are transformed along the readout, and have the model's coil compression and its filter
    along x. `model` and `layout` come from `split_layout`.
    """
    samples = _checked_kspace(model, layout, kspace)
    return model.filtered(finite_lines(samples, model.sampling.mask).mixed(model.compression))


def lines_for_noise(model: Model, layout: ArrayAxes, kspace: ArrayLike | None) -> Lines | None:
    """Return `model_lines` if the noise depends on the data, as that of a sum of squares does.

    Otherwise, and if the caller gave no k-space, return None.
    """
    if model.combination.linear or kspace is None:
        return None
    return model_lines(model, layout, kspace)


def apply(model: Model, kspace: ArrayLike, *, threads: int | None = None) -> Complexes:
    """Reconstruct k-space into an image.

    Args:
        model: From `fit` or `load_model`.
        kspace: In the model's layout. Lines outside the model's mask are ignored.
        threads: The most cores to use.

    Returns:
        The (z, y, x) or (y, x) image: complex64 and linear in `kspace`, or float32 with
            `combine="sos"`. With homodyne it is float32 too, and keeps its sign.
    """
    with computing(threads):
        model, layout = split_layout(model)
        return layout.image(reconstruct_image(model, model_lines(model, layout, kspace)))


def fill(model: Model, kspace: ArrayLike, *, threads: int | None = None) -> Complexes:
    """Fill the missing lines of k-space.

    Args:
        model: From `fit` or `load_model`.
        kspace: In the model's layout. It is not changed.
        threads: The most cores to use.

    Returns:
        Complex k-space in the same layout. Acquired lines are kept as they are, and lines outside
            the support are zero. With `virtual_coils`, the coils are the virtual ones. With
            `references`, every line is that of the model's slice alone. No filter is applied, and
            no homodyne.
    """
    with computing(threads):
        model, layout = split_layout(model)
        samples = _checked_kspace(model, layout, kspace)
        mask = model.sampling.mask
        lines = finite_lines(samples, mask).mixed(model.compression)
        filled = np.zeros((model.coils, *model.shape), np.result_type(samples, np.complex64))
        if model.compression is None:  # A copy keeps the samples exact, which two FFTs would not.
            np.copyto(filled, samples, where=mask[..., None])
        else:
            write_into_kspace(lines, filled)
        # The weights give the missing lines, and with simultaneous slices the acquired ones too.
        to_fill = np.argwhere(model.sampling.support & ~model.links.kept(mask))
        if len(to_fill):
            filler = filler_for(model.grid, model.links)
            write_into_kspace(filler.filled_lines(lines, to_fill), filled)
        return layout.to_caller(filled)


def noise_maps(
    model: Model, kspace: ArrayLike | None = None, *, threads: int | None = None
) -> Maps:
    """Compute the exact g-factor, noise and response maps.

    Args:
        model: From `fit` or `load_model`.
        kspace: In the model's layout. Only `combine="sos"` needs it.
        threads: The most cores to use.

    Returns:
        The maps of the image that `apply` gives.
    """
    with computing(threads):
        model, layout = split_layout(model)
        maps = exact_maps(model, lines_for_noise(model, layout, kspace), with_response=True)
    arrays = {field.name: getattr(maps, field.name) for field in fields(maps)}
    return Maps(
        **{name: layout.image(values) for name, values in arrays.items() if values is not None}
    )
