"""`exact-grappa export`: write a result as NIfTI files, or as the input of a denoiser.

The formats are in `formats/results/`. Each lists its files before any is written, so that an
existing file is refused before the work begins.
"""

from collections.abc import Collection, Iterable
from contextlib import ExitStack
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.cli.files import given_result
from exact_grappa.cli.options import Force, ResultFile
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import note, warning
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.formats.results.nifti import PendingFile
    from exact_grappa.formats.results.result_file import StoredResult


class Format(str, Enum):
    """The values of `--format`."""

    nifti = "nifti"
    complex = "complex"
    nordic = "nordic"
    snraware = "snraware"


def command(
    result: ResultFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to fill.")],
    file_format: Annotated[
        Format,
        Option(
            "--format",
            help="nifti: a file for each series. The others are the input of a denoiser, and need "
            "a result made with image=complex; complex is NIfTI too, for dwidenoise2 or DIPY.",
        ),
    ] = Format.nifti,
    force: Force = False,
) -> None:
    """Write NIfTI files in patient coordinates, or the input of a denoiser."""
    from exact_grappa.formats.output import atomic_output, check_outputs

    if output.exists() and not output.is_dir():
        raise UsageError(f"{quoted(output, 300)} is a file; give a folder for -o")
    stored = given_result(result)
    exports = {output / export.name: export for export in _exports(stored, file_format)}
    if not exports:
        raise ExactGrappaError(f"{quoted(result, 300)} holds no images")
    check_outputs(exports, force, [result])
    for fault in stored.known_faults():
        report(fault)
    _report_geometry(exports.values())

    # No file gets its own name until all are written.
    with ExitStack() as outputs, progress_bars() as bars:
        for done, (path, export) in enumerate(exports.items()):
            if bars:
                bars("writing", done, len(exports))
            partial = outputs.enter_context(atomic_output(path, force, [result]))
            export.write(partial)
    for path in exports:
        print(path)


def _exports(stored: "StoredResult", file_format: Format) -> Iterable["PendingFile"]:
    """List the files of a format, without writing them."""
    if file_format is Format.nifti:
        from exact_grappa.formats.results.nifti import nifti_exports

        return nifti_exports(stored)
    from exact_grappa.formats.results.denoisers import denoiser_exports

    return denoiser_exports(stored, file_format.value, report)


def _report_geometry(exports: Collection["PendingFile"]) -> None:
    """Say if the files have no orientation, or if a series had to be split over several."""
    if not all(export.stack.oriented for export in exports):
        report(
            warning(
                "no-directions",
                "the scan gives no directions: the files overlay each other, but have no patient "
                "coordinates, and left and right are unknown",
            )
        )
    if any("part" in export.name for export in exports):
        report(
            note(
                "series-in-parts",
                "the slices do not lie on one regular grid, so series are in parts",
            )
        )
