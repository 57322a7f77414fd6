"""Export a result as NIfTI files, one for each series.

The functions here write nothing themselves. They return `PendingFile`s, so that the command
`export` can check the names of all files before it writes the first.
"""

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
from exact_grappa.formats.results.image_attributes import is_ours
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Stack, named_stacks
from exact_grappa.mrd.images import PREFIX, SERIES

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
"""From ISMRMRD's axes (left, posterior, superior) to NIfTI's (right, anterior, superior)."""


class PendingFile(NamedTuple):
    """One file that is ready to be written.

    Attributes:
        name: The file's path in the output folder.
        stack: The images that the file is made from, and their grid.
        write: Writes the file to the path that it is given.
    """

    name: str
    stack: Stack
    write: Callable[[Path], None]


def nifti_exports(result: StoredResult) -> Iterator[PendingFile]:
    """Yield a float32 file for each series, or several if its slices do not lie on one grid.

    Few viewers show complex voxels, so a complex series gives its magnitude, and its phase in
    radians as a second file.
    """
    for number, images in result.series.items():
        for suffix, stack in named_stacks(images).items():
            series_name = SERIES[number].name if is_ours(stack.first) else f"series_{number}"
            name = series_name + suffix
            if np.iscomplexobj(stack.first.data):
                yield nifti_export(name, stack, partial(_real_volumes, stack, np.abs))
                yield nifti_export(f"{name}_phase", stack, partial(_real_volumes, stack, np.angle))
            else:
                yield nifti_export(name, stack, partial(_real_volumes, stack, np.asarray))


def nifti_export(name: str, stack: Stack, values: Callable[[], NDArray[Any]]) -> PendingFile:
    """Return the export of one compressed NIfTI-1 file.

    Args:
        name: The file's name, without `.nii.gz`.
        stack: Gives the grid, and the counters and attributes for the file's comment.
        values: Gives the voxels, (z, y, x) or (volume, z, y, x). It is called only when the file
            is written, so that the voxels of all files are not in memory at once.
    """

    def write(path: Path) -> None:
        # Without a name and a time in gzip's header, the same result gives the same bytes.
        with (
            path.open("wb") as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream,
        ):
            stream.write(_nifti_image(name, stack, values()).to_bytes())

    return PendingFile(f"{name}.nii.gz", stack, write)


def _real_volumes(stack: Stack, to_real: Callable[[NDArray[Any]], Reals]) -> Reals:
    """Return a stack's volumes as (volume, z, y, x), or as (z, y, x) if there is only one."""
    volumes = np.array([to_real(stack.values(counters)) for counters in stack.volumes], np.float32)
    return volumes if len(volumes) > 1 else volumes[0]


def _nifti_image(name: str, stack: Stack, values: NDArray[Any]) -> Nifti1Image:
    affine = LPS_TO_RAS @ stack.affine
    image = Nifti1Image(values.T, affine)
    # NIfTI stores the affine in two forms, and viewers differ in which they trust.
    code = "scanner" if stack.oriented else "unknown"
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units("mm")
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    image.header["descrip"] = f"exact-grappa {name}".encode()
    image.header.extensions.append(Nifti1Extension("comment", _comment(stack)))
    return image


def _comment(stack: Stack) -> bytes:
    """Return JSON with each volume's counters, and the attributes that say how it was made."""
    volumes = []
    for counters, images in stack.volumes.items():
        attributes = {key: value for key, value in images[0].meta.items() if key.startswith(PREFIX)}
        volumes.append(counters._asdict() | attributes)
    return json.dumps({"volumes": volumes}).encode()
