"""Turn a result into NIfTI images."""

import gzip
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Image
from numpy.typing import NDArray

from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Stack, is_ours, named_stacks
from exact_grappa.mrd.images import PREFIX, SERIES

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])


class Export(NamedTuple):
    """One file to write."""

    name: str
    """Its path in the output folder."""
    stack: Stack
    write: Callable[[Path], None]


def _image(name: str, stack: Stack, values: NDArray[Any]) -> Nifti1Image:
    affine = _LPS_TO_RAS @ stack.affine
    image = Nifti1Image(values.T, affine)
    # Viewers differ in which of the two forms they trust.
    code = "scanner" if stack.oriented else "unknown"
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units("mm")
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    image.header["descrip"] = f"exact-grappa {name}".encode()
    notes = [
        counters._asdict()
        | {key: value for key, value in images[0].meta.items() if key.startswith(PREFIX)}
        for counters, images in stack.volumes.items()
    ]
    comment = json.dumps({"volumes": notes}).encode()
    image.header.extensions.append(Nifti1Extension("comment", comment))
    return image


def nifti_export(name: str, stack: Stack, values: Callable[[], NDArray[Any]]) -> Export:
    """Return a compressed NIfTI-1 file on a stack's grid. `values` gives ([volume,] z, y, x)."""

    def write(path: Path) -> None:
        with (
            path.open("wb") as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream,
        ):
            stream.write(_image(name, stack, values()).to_bytes())

    return Export(f"{name}.nii.gz", stack, write)


def _real_volumes(stack: Stack, part: Callable[[NDArray[Any]], Reals]) -> Reals:
    volumes = np.array([part(stack.values(key)) for key in stack.volumes], np.float32)
    return volumes if len(volumes) > 1 else volumes[0]


def nifti_exports(result: StoredResult) -> Iterator[Export]:
    """Yield a file for each series. Few viewers show complex voxels, so a phase gets its own."""
    for number, images in result.series.items():
        for suffix, stack in named_stacks(images).items():
            name = (SERIES[number].name if is_ours(stack.first) else f"series_{number}") + suffix
            if np.iscomplexobj(stack.first.data):
                yield nifti_export(name, stack, partial(_real_volumes, stack, np.abs))
                yield nifti_export(f"{name}_phase", stack, partial(_real_volumes, stack, np.angle))
            else:
                yield nifti_export(name, stack, partial(_real_volumes, stack, np.asarray))
