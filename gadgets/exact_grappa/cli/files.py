"""Catch a file of the wrong kind: a scan in place of a result, or an output with a false name."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from exact_grappa.cli.terminal import report
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.formats.results.result_file import StoredResult

_EXPORT = "NIfTI files come from `exact-grappa export RESULT.h5 -o FOLDER`"
_REPORT = "Pictures come from `exact-grappa report RESULT.h5 -o PAGE.html`"
_FOR_VIEWERS = {
    **dict.fromkeys((".nii", ".nii.gz", ".dcm"), _EXPORT),
    **dict.fromkeys((".html", ".png", ".jpg", ".pdf"), _REPORT),
}
_FOR_PROGRAMS = (".h5", ".npz", ".npy", ".mat", ".cfl", ".dat", ".json")
_WRITTEN = {
    ".h5": "an ISMRMRD file (HDF5)",
    ".html": "a web page",
    ".npz": "a NumPy archive",
    ".json": "JSON",
}


def check_suffix(output: Path, suffix: str) -> None:
    """Object to a name that promises another format than that of `suffix`.

    No viewer would open such a file, so that is refused. A program may, so that gets a warning.
    """
    name, written = output.name.lower(), _WRITTEN[suffix]
    if name.endswith(suffix):
        return
    for ending, remedy in _FOR_VIEWERS.items():
        if name.endswith(ending):
            raise UsageError(
                f"{quoted(output, 300)} would hold {written}; end its name in {suffix}. {remedy}"
            )
    if name.endswith(_FOR_PROGRAMS):
        report(
            warning(
                "misleading-file-name",
                f"{quoted(output, 300)} will hold {written}, despite its name",
            )
        )


def _is_scan(path: Path) -> bool:
    from exact_grappa.formats.raw.scan_file import open_scan

    with suppress(ExactGrappaError), open_scan(path):
        return True
    return False


def given_result(path: Path) -> "StoredResult":
    """Read the result that a command was given."""
    from exact_grappa.formats.results.result_file import read_result

    try:
        return read_result(path)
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
