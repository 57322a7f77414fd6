"""`exact-grappa export`."""

from contextlib import ExitStack
from enum import Enum
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.files import given_result
from exact_grappa.cli.options import Force, ResultFile
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import note, warning
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted


class Format(str, Enum):
    """What can be written."""

    nifti = "nifti"
    complex = "complex"
    nordic = "nordic"
    snraware = "snraware"


def command(
    result: ResultFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to fill.")],
    form: Annotated[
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
    from exact_grappa.formats.results.denoisers import denoiser_exports
    from exact_grappa.formats.results.nifti import nifti_exports

    if output.exists() and not output.is_dir():
        raise UsageError(f"{quoted(output, 300)} is a file; give a folder for -o")
    content = given_result(result)
    if form is Format.nifti:
        exports = nifti_exports(content)
    else:
        exports = denoiser_exports(content, form.value, report)
    files = {output / each.name: each for each in exports}
    if not files:
        raise ExactGrappaError(f"{quoted(result, 300)} holds no images")
    check_outputs(files, force, [result])
    for fault in content.known_faults():
        report(fault)
    if not all(each.stack.oriented for each in files.values()):
        report(
            warning(
                "no-directions",
                "the scan gives no directions: the files overlay each other, but have no patient "
                "coordinates, and left and right are unknown",
            )
        )
    if any("part" in each.name for each in files.values()):
        report(
            note(
                "series-in-parts",
                "the slices do not lie on one regular grid, so series are in parts",
            )
        )
    with ExitStack() as written, progress_bars() as bars:
        for done, (path, each) in enumerate(files.items()):
            if bars:
                bars("writing", done, len(files))
            each.write(written.enter_context(atomic_output(path, force, [result])))
    print("\n".join(map(str, files)))
