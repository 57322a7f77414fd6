"""Catch a file of the wrong kind: a scan in place of a result, or an output with a false name.

Commands make these checks before they start to work, and each error names the command to use.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from exact_grappa.cli.terminal import report
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.formats.results.result_file import StoredResult

_USE_EXPORT = "NIfTI files come from `exact-grappa export RESULT.h5 -o FOLDER`"
_USE_REPORT = "Pictures come from `exact-grappa report RESULT.h5 -o PAGE.html`"
_VIEWER_SUFFIXES = {
    ".nii": _USE_EXPORT,
    ".nii.gz": _USE_EXPORT,
    ".dcm": "DICOM files come from `exact-grappa export RESULT.h5 -o FOLDER --format dicom`",
    ".html": _USE_REPORT,
    ".png": _USE_REPORT,
    ".jpg": _USE_REPORT,
    ".pdf": _USE_REPORT,
}
"""The suffixes of files that are opened in a viewer, each with the way to get such a file."""
_PROGRAM_SUFFIXES = (".h5", ".npz", ".npy", ".mat", ".cfl", ".dat", ".json")
"""The suffixes of files that are read by programs."""
_FORMAT_NAMES = {
    ".h5": "an ISMRMRD file (HDF5)",
    ".html": "a web page",
    ".npz": "a NumPy archive",
    ".json": "JSON",
    ".csv": "a table in CSV",
}
"""The formats that the commands write, as the messages call them."""


def check_suffix(output: Path, suffix: str) -> None:
    """Object to an output whose name promises another format than the one that will be written.

    A name that is meant for a viewer is refused, since the viewer could not open the file. A name
    that is meant for a program only gets a warning, since the program may not go by the name.

    Args:
        output: The file that the user asked for.
        suffix: The usual suffix of the format that will be written, such as ".h5".
    """
    name = output.name.lower()
    true_format = _FORMAT_NAMES[suffix]
    if name.endswith(suffix):
        return
    shown = quoted(output, 300)
    for viewer_suffix, remedy in _VIEWER_SUFFIXES.items():
        if name.endswith(viewer_suffix):
            raise UsageError(
                f"{shown} would hold {true_format}; end its name in {suffix}. {remedy}"
            )
    if name.endswith(_PROGRAM_SUFFIXES):
        report(
            warning("misleading-file-name", f"{shown} will hold {true_format}, despite its name")
        )


def _is_scan(path: Path) -> bool:
    from exact_grappa.formats.raw.scan_file import open_scan

    try:
        with open_scan(path):
            return True
    except ExactGrappaError:
        return False


def given_result(path: Path) -> "StoredResult":
    """Read a result file. If it is raw data instead, the error says how to make the result."""
    from exact_grappa.formats.results.result_file import read_stored_result

    try:
        return read_stored_result(path)
    except ExactGrappaError as error:
        if path.is_file() and _is_scan(path):
            raise ExactGrappaError(
                f"{quoted(path, 300)} is a raw scan, not a result; make its result first, with "
                "`exact-grappa replay SCAN -o RESULT.h5`"
            ) from error
        if path.suffix in (".npy", ".npz", ".mat"):
            raise ExactGrappaError(
                f"{quoted(path, 300)} holds arrays, and no result; k-space becomes one through "
                "`exact-grappa convert` and then `replay`"
            ) from error
        raise
