"""Export a result as NIfTI files, one for each series, each with a JSON sidecar."""

import gzip
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Image
from numpy.typing import NDArray

from exact_grappa.common.diagnostics import Report, note
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.pending_file import PendingFile
from exact_grappa.formats.results.real_series import RealSeries, real_series
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.sidecar import write_sidecar
from exact_grappa.formats.results.stacks import Stack
from exact_grappa.formats.results.timing import timing_of
from exact_grappa.mrd.images import PREFIX
from exact_grappa.mrd.scan_details import ScanDetails

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
"""From ISMRMRD's axes (left, posterior, superior) to NIfTI's (right, anterior, superior)."""


def nifti_exports(result: StoredResult, report: Report) -> Iterator[PendingFile]:
    """Yield a float32 file for each series, or several if its slices do not lie on one grid.

    Args:
        result: The images, and the scan's header.
        report: Is told if the time between repetitions cannot be given.
    """
    details = ScanDetails(result.xml)
    obstacles = []
    for series in real_series(result, details.table_offset):
        for suffix, stack in series.stacks.items():
            name, timing = series.name(suffix), timing_of(stack, details)
            nifti = nifti_export(name, stack, partial(_volumes, series, stack), timing.step_s)
            yield nifti
            write = partial(write_sidecar, stack, details, timing, series.is_phase)
            yield PendingFile(f"{name}.json", stack, write, listed_as=nifti.name)
            if timing.obstacle:
                obstacles.append(timing.obstacle)
    if obstacles:
        text = f"{obstacles[0]}, so the files' time step is 1, with no unit"
        report(note("no-time-step", text))


def nifti_export(
    name: str, stack: Stack, values: Callable[[], NDArray[Any]], step_s: float | None = None
) -> PendingFile:
    """Return the export of one compressed NIfTI-1 file.

    Args:
        name: The file's name, without `.nii.gz`.
        stack: Gives the grid, and the counters and attributes for the file's comment.
        values: Gives the voxels, (z, y, x) or (volume, z, y, x). It is called only when the file
            is written, so that the voxels of all files are not in memory at once.
        step_s: The seconds between volumes, if they are known.
    """

    def write(path: Path) -> None:
        # Without a name and a time in gzip's header, the same result gives the same bytes.
        with (
            path.open("wb") as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream,
        ):
            stream.write(_nifti_image(name, stack, values(), step_s).to_bytes())

    return PendingFile(f"{name}.nii.gz", stack, write)


def _volumes(series: RealSeries, stack: Stack) -> Reals:
    """Return a stack's volumes as (volume, z, y, x), or as (z, y, x) if there is only one."""
    volumes = np.array([series.values(stack, counters) for counters in stack.volumes])
    return volumes if len(volumes) > 1 else volumes[0]


def _nifti_image(
    name: str, stack: Stack, values: NDArray[Any], step_s: float | None
) -> Nifti1Image:
    affine = LPS_TO_RAS @ stack.affine
    image = Nifti1Image(values.T, affine)
    # NIfTI stores the affine in two forms, and viewers differ in which they trust.
    code = "scanner" if stack.oriented else "unknown"
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units("mm", "sec" if step_s else None)
    if step_s:
        image.header["pixdim"][4] = step_s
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
