"""`exact-grappa export`: write a result as NIfTI or DICOM files, or as the input of a denoiser.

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
    from exact_grappa.formats.results.pending_file import PendingFile
    from exact_grappa.formats.results.result_file import StoredResult


class Format(str, Enum):
    """The values of `--format`."""

    nifti = "nifti"
    dicom = "dicom"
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
            help="nifti: a file for each series, with a JSON sidecar. dicom: a folder of MR images "
            "for each series. The others are the input of a denoiser, and need a result made with "
            "image=complex; complex is NIfTI too, for dwidenoise2 or DIPY.",
        ),
    ] = Format.nifti,
    no_patient: Annotated[
        bool,
        Option(
            "--no-patient",
            help="Leave the patient, the study and their UIDs out of DICOM files. The other "
            "formats never hold them.",
        ),
    ] = False,
    force: Force = False,
) -> None:
    """Write NIfTI or DICOM files in patient coordinates, or the input of a denoiser."""
    from exact_grappa.formats.output import atomic_output, check_outputs

    if output.exists() and not output.is_dir():
        raise UsageError(f"{quoted(output, 300)} is a file; give a folder for -o")
    stored = given_result(result)
    pending = _exports(stored, file_format, with_patient=not no_patient)
    exports = {output / export.name: export for export in pending}
    if not exports:
        raise ExactGrappaError(f"{quoted(result, 300)} holds no images")
    check_outputs(exports, force, [result])
    for fault in stored.known_faults():
        report(fault)
    _report_geometry(exports.values())
    if file_format is Format.dicom:
        _report_other_dicom(output, exports)

    # No file gets its own name until all are written.
    with ExitStack() as outputs, progress_bars() as bars:
        for done, (path, export) in enumerate(exports.items()):
            if bars:
                bars("writing", done, len(exports))
            partial = outputs.enter_context(atomic_output(path, force, [result]))
            export.write(partial)
    for name in dict.fromkeys(export.listed_as or export.name for export in exports.values()):
        print(output / name)


def _exports(
    stored: "StoredResult", file_format: Format, with_patient: bool
) -> Iterable["PendingFile"]:
    """List the files of a format, without writing them."""
    if file_format is Format.nifti:
        from exact_grappa.formats.results.nifti import nifti_exports

        return nifti_exports(stored, report)
    if file_format is Format.dicom:
        from exact_grappa.formats.results.dicom.export import dicom_exports

        return dicom_exports(stored, with_patient, report)
    from exact_grappa.formats.results.denoisers import denoiser_exports

    return denoiser_exports(stored, file_format.value, report)


def _report_other_dicom(output: Path, written: Collection[Path]) -> None:
    """Warn of the files of an earlier export, which a viewer would read along with these."""
    others = [path for path in output.glob("*/*.dcm") if path not in written]
    if others:
        report(
            warning(
                "dicom-files-remain",
                f"{quoted(output, 300)} holds {len(others)} other DICOM files, which stay as they "
                "are and may name a patient; export into an empty folder to keep them apart",
            )
        )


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
