"""The model file, as docs/reference/model-file.md defines it."""

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import MAX_COILS, MAX_WINDOW, check_limit, check_matrix
from exact_grappa.common.settings import MAX_MULTIBAND
from exact_grappa.common.threads import slabs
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
from exact_grappa.core.propagation.pseudo import mirrored
from exact_grappa.formats.output import atomic_output

Shape = tuple[int, ...]

MAX_MODEL_BYTES = 2**33
_MOST_INFLATION = 1100
"""Deflate cannot do better, so a larger claim is false."""
_HEADER_BYTES = 4096
_LAYOUTS = {
    "mask": ("biuf", "(z, y)"),
    "target": ("iuf", "(n, 2)"),
    "source": ("iuf", "(n, 2)"),
    "kernel": ("iuf", "(n,)"),
    "weights": ("iufc", "(k, taps, coil out, coil in)"),
    "covariance": ("iufc", "(coil, coil)"),
    "combination": ("iufc", "(coil, z, y, x)"),
    "pseudo_covariance": ("iufc", "(coil, coil)"),
    "line_variance": ("iuf", "(z, y)"),
    "profile": ("iuf", "(x,)"),
    "correlation": ("iufc", "(x, x)"),
    "mirrored": ("biuf", "(z, y)"),
    "line_phase": ("iuf", "(z, y, x)"),
    "prescan_size": ("iuf", "(2,)"),
    "adaptive": ("biuf", "(1,)"),
    "determined": ("iuf", "(1,)"),
    "multiband": ("iuf", "(1,)"),
    "layout": ("iuf", "(2,)"),
    "line_weights": ("iuf", "(z, y)"),
    "readout_weights": ("iuf", "(x,)"),
    "phase_weights": ("iuf", "(z, y)"),
    "support": ("biuf", "(z, y)"),
}
_WEIGHTS = ("line_weights", "readout_weights", "phase_weights")
_WEIGHTED_MASK = "weighted_mask"
"""The name of `mask` beside those, so that a reader which ignores them refuses the file."""
_REQUIRED = ("mask", "target", "source", "kernel", "weights", "covariance", "combination")
_FACTORS = (1e-6, 1e6)
_SIZES = {"weights": (0, 1e5), "covariance": (1e-30, 1e30), "combination": (1e-12, 1e12)}
"""Within these, the variances stay in the range of single precision."""
_ZIP_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError),
    *(ValueError, TypeError, SyntaxError, TokenError, OverflowError, IndexError),
)


class _SavedWalsh(VoxelCombination):
    """Walsh's combination as a file holds it, voxel by voxel."""

    adaptive = True


def _declared_shape(
    archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str, file_size: int
) -> tuple[Shape, int]:
    """Return an array's shape and its size in bytes, from its header alone."""
    formats = np.lib.format
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ExactGrappaError(f"{name} is compressed in a way that NumPy does not use")
    with archive.open(entry) as member:
        start = io.BytesIO(member.read(_HEADER_BYTES))
    first = formats.read_magic(start) == (1, 0)
    read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read(start)
    if dtype.kind not in _LAYOUTS[name][0]:
        raise ExactGrappaError(f"{name} has the type {quoted(dtype)}, which does not suit it")
    size = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or size > min(entry.file_size, _MOST_INFLATION * file_size):
        raise ExactGrappaError(f"{name} is cut short of its shape {quoted(shape)}")
    return shape, size


def _read_arrays(stream: IO[bytes]) -> dict[str, NDArray[Any]]:
    file_size = stream.seek(0, 2)
    with zipfile.ZipFile(stream) as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy remarks on old spellings in a header.
        stored = {name: f"{name}.npy" for name in _LAYOUTS}
        if f"{_WEIGHTED_MASK}.npy" in archive.namelist():
            stored["mask"] = f"{_WEIGHTED_MASK}.npy"
        entries = {
            n: archive.getinfo(file) for n, file in stored.items() if file in archive.namelist()
        }
        declared = {
            n: _declared_shape(archive, entry, n, file_size) for n, entry in entries.items()
        }
        total = sum(size for _, size in declared.values())
        check_limit("the size of the model in bytes", total, MAX_MODEL_BYTES)
        _check_shapes({name: shape for name, (shape, _) in declared.items()})
        arrays = {}
        for name, entry in entries.items():
            with archive.open(entry) as member:
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _check_shapes(shapes: Mapping[str, Shape]) -> None:
    for name, (_, layout) in _LAYOUTS.items():
        if name not in shapes:
            if name in _REQUIRED:
                raise ExactGrappaError(f"the array {name} is missing")
        elif len(shapes[name]) != len(layout.strip("(,)").split(",")):
            raise ExactGrappaError(f"{name} has shape {shapes[name]}; it must be {layout}")
    coils, z, y, x = shapes["combination"]
    check_matrix("the combination's matrix", z, y, x)
    check_limit("the number of coils", coils, MAX_COILS)
    links, (entries, taps, *_) = shapes["kernel"][0], shapes["weights"]
    expected = {
        "mask": (z, y),
        "target": (links, 2),
        "source": (links, 2),
        "weights": (entries, taps, coils, coils),
        "covariance": (coils, coils),
        "pseudo_covariance": (coils, coils),
        "line_variance": (z, y),
        "profile": (x,),
        "correlation": (x, x),
        "mirrored": (z, y),
        "line_phase": (z, y, x),
        "prescan_size": (2,),
        "adaptive": (1,),
        "determined": (1,),
        "multiband": (1,),
        "layout": (2,),
        "line_weights": (z, y),
        "readout_weights": (x,),
        "phase_weights": (z, y),
        "support": (z, y),
    }
    for name, shape in expected.items():
        if shapes.get(name, shape) != shape:
            raise ExactGrappaError(
                f"{name} has shape {shapes[name]}, but combination {(coils, z, y, x)} and "
                f"the {links} entries of kernel call for {shape}"
            )
    if not coils:
        raise ExactGrappaError("combination has no coils")
    if taps % 2 == 0:
        raise ExactGrappaError(f"weights has {taps} taps; the number must be odd")
    if taps > x:
        raise ExactGrappaError(f"weights has {taps} taps, more than the readout's {x} points")
    check_limit("the number of taps", taps, 2 * MAX_WINDOW + 1)


def _indices(name: str, values: NDArray[Any], ends: tuple[int, ...]) -> NDArray[np.intp]:
    if ((values < 0) | (values >= np.array(ends)) | (values % 1 != 0)).any():
        raise ExactGrappaError(f"{name} must hold whole numbers from 0 to below {ends}")
    return values.astype(np.intp)


def _complex(name: str, values: NDArray[Any]) -> NDArray[Any]:
    least, most = _SIZES[name]
    size = float(max(abs(part).max(initial=0) for part in (values.real, values.imag)))
    if size and not least <= size <= most:
        raise ExactGrappaError(
            f"the largest value in {name} is {size:.3g}; it must be from {least:g} to {most:g}"
        )
    return values.astype(np.complex64 if values.dtype == np.complex64 else complex, copy=False)


def _factors(name: str, values: NDArray[Any]) -> NDArray[Any]:
    least, most = _FACTORS
    if ((values < least) | (values > most)).any():
        raise ExactGrappaError(f"{name} must hold factors from {least:g} to {most:g}")
    return values.astype(float)


def _with_optional(model: Model, arrays: Mapping[str, NDArray[Any]]) -> Model:
    """Add what a model from `fit` may know beyond the format's plain reconstruction."""
    if "line_variance" in arrays:
        mask, variance = model.sampling.mask, np.zeros(model.sampling.mask.shape)
        variance[mask] = _factors("line_variance", arrays["line_variance"][mask])
        model = replace(model, sampling=replace(model.sampling, variance=variance))
    if "profile" in arrays:
        model = replace(model, profile=_factors("profile", arrays["profile"]))
    if "correlation" in arrays:
        given = Correlation(arrays["correlation"], arrays.get("mirrored"), arrays.get("line_phase"))
        model = replace(model, correlation=checked_correlation(given, model.shape, "correlation"))
    if "prescan_size" in arrays:
        ends = 2**40, model.coils + 1
        samples, channels = _indices("prescan_size", arrays["prescan_size"], ends).tolist()
        if not 0 < channels < samples:
            raise ExactGrappaError("prescan_size must have a channel, and more samples than those")
        model = replace(model, prescan_size=(samples, channels))
    if "determined" in arrays:
        if not 0 <= (determined := float(arrays["determined"][0])) <= 1:
            raise ExactGrappaError("determined must be a share from 0 to 1")
        model = replace(model, links=replace(model.links, determined=determined))
    if "layout" in arrays:
        axes, coil_axis = _indices("layout", arrays["layout"], (5, 4)).tolist()
        if coil_axis >= axes or axes < (3 if 1 in model.shape[::2] else 4):
            raise ExactGrappaError(
                "layout must be 4 axes, or 3 if z or x is 1, and then one of them"
            )
        model = replace(model, flat=axes == 3, coil_axis=coil_axis)
    return model


def _with_weights(model: Model, arrays: Mapping[str, NDArray[Any]]) -> Model:
    """Add a filter and homodyne."""
    weights: dict[str, Any] = {n: arrays[n].astype(float) for n in _WEIGHTS if n in arrays}
    if not weights:
        return model
    for name, values in weights.items():
        if not _FACTORS[0] <= abs(values).max() <= _FACTORS[1]:
            raise ExactGrappaError(f"the largest value in {name} must be from 1e-06 to 1e+06")
    weights.setdefault("line_weights", np.ones(model.sampling.mask.shape))
    support = arrays.get("support", model.sampling.support).astype(bool)
    if not (support[model.sampling.mask].all() and support[tuple(model.links.target.T)].all()):
        raise ExactGrappaError("support must mark every line that is acquired or filled")
    model = replace(model, sampling=replace(model.sampling, support=support), **weights)
    if not model.line_power.any():
        raise ExactGrappaError("line_weights are 0 in the whole support")
    if model.homodyne and model.pseudo_covariance is not None:
        raise ExactGrappaError("phase_weights need circular noise, and so no pseudo_covariance")
    if (window := model.readout_weights) is not None:
        if not np.allclose(window, window[mirrored(len(window))], rtol=1e-6, atol=0):
            raise ExactGrappaError("readout_weights must be symmetric about the centre")
        with np.errstate(all="ignore"):
            if not model.plane_variance.min() > 0:
                raise ExactGrappaError("readout_weights leave none of the noise in correlation")
    return model


def model_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Model:
    """Return the model that the arrays define, or say how they are inconsistent."""
    _check_shapes({name: values.shape for name, values in arrays.items()})
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ExactGrappaError(f"{name} holds NaN or infinity")
    if not np.isin(arrays["mask"], (0, 1)).all():
        raise ExactGrappaError("mask must hold only true and false")
    if not (mask := arrays["mask"].astype(bool)).any():
        raise ExactGrappaError("mask marks no line as acquired")
    target, source = (_indices(name, arrays[name], mask.shape) for name in ("target", "source"))
    kernel = _indices("kernel", arrays["kernel"], arrays["weights"].shape[:1])
    slices = _indices("multiband", arrays.get("multiband", np.ones(1)), (MAX_MULTIBAND + 1,)).item()
    links = Links(target, source, kernel, _complex("weights", arrays["weights"]), slices=slices)
    if slices < 1:
        raise ExactGrappaError("multiband must be at least 1")
    if slices > 1 and links.kept(mask).any():
        raise ExactGrappaError("with multiband, target must name every line that mask marks")
    if slices == 1 and mask[tuple(target.T)].any():
        raise ExactGrappaError("target names a line that mask marks as acquired")
    if not mask[tuple(source.T)].all():
        raise ExactGrappaError("source names a line that mask does not mark as acquired")
    coils, *shape = arrays["combination"].shape
    covariance = checked_covariance(_complex("covariance", arrays["covariance"]), coils)
    kind = _SavedWalsh if np.any(arrays.get("adaptive", False)) else VoxelCombination
    model = Model(
        Grid.plain(*shape),
        Sampling.plain(mask),
        links,
        covariance,
        kind(_complex("combination", arrays["combination"])),
        checked_pseudo_covariance(arrays.get("pseudo_covariance"), covariance),
    )
    return _with_weights(_with_optional(model, arrays), arrays)


def read_model(stream: IO[bytes], name: str, keep_layout: bool = False) -> Model:
    """Read an open model file. Only with `keep_layout` may its image have two axes."""
    try:
        try:
            arrays = _read_arrays(stream)
        except ExactGrappaError:
            raise
        except _ZIP_FAULTS as error:
            raise ExactGrappaError(f"it is not a whole .npz file: {quoted(error, 200)}") from error
        model = model_from_arrays(arrays)
        return model if keep_layout else replace(model, flat=False)
    except ExactGrappaError as error:
        raise ExactGrappaError(f"model file {name}: {error}") from error


def load_model(path: str | Path, keep_layout: bool = False) -> Model:
    """Read a model file."""
    with Path(path).open("rb") as stream:
        return read_model(stream, quoted(path, 300), keep_layout)


def save_model(model: Model, path: str | Path, *, force: bool = False) -> None:
    """Write a model file. An existing file is replaced only with `force`."""
    if not model.combination.linear:
        raise ExactGrappaError("a model file holds a linear combination, which combine=sos is not")
    if model.line_weights is None and not model.sampling.support.all():
        raise ExactGrappaError(
            "a model file's support is the whole matrix; this model's is smaller"
        )
    if model.compression is not None:
        raise ExactGrappaError("a model file has no place for the compression of virtual_coils")
    combination = np.empty((model.coils, *model.grid.shape), np.complex64)
    for planes in slabs(model.grid.planes, combination[..., 0].nbytes):
        combination[..., planes] = model.combination.slab(model.grid, planes).vectors().T
    share = model.sampling.variance.max()  # Of the readout, which the file takes to be full.
    arrays: dict[str, Any] = {
        "mask": model.sampling.mask,
        **{name: getattr(model.links, name) for name in ("target", "source", "kernel", "weights")},
        "covariance": model.covariance * share,
        "combination": combination,
    }
    if model.pseudo_covariance is not None:
        arrays["pseudo_covariance"] = model.pseudo_covariance * share
    if (model.sampling.variance[model.sampling.mask] != share).any():
        arrays["line_variance"] = model.sampling.variance / share
    if model.profile is not None:
        arrays["profile"] = model.profile
    if along := model.correlation:
        parts = {"correlation": along.matrix, "mirrored": along.mirrored, "line_phase": along.phase}
        arrays |= {name: values for name, values in parts.items() if values is not None}
    if model.prescan_size is not None:
        arrays["prescan_size"] = model.prescan_size
        arrays["adaptive"] = [model.combination.adaptive]
        arrays["determined"] = [model.links.determined]
    if model.links.slices > 1:
        arrays["multiband"] = [model.links.slices]
    if model.line_weights is not None:
        arrays |= {n: values for n in _WEIGHTS if (values := getattr(model, n)) is not None}
        arrays[_WEIGHTED_MASK], arrays["support"] = arrays.pop("mask"), model.sampling.support
    if model.flat or model.coil_axis:
        arrays["layout"] = len(model.shape) + 1, model.coil_axis
    with atomic_output(Path(path), force) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)
