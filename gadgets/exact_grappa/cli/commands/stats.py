"""`exact-grappa stats`: write a table of g, noise, SNR and response over many results.

`tools/stats/` computes the rows.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from exact_grappa.cli.files import given_result
from exact_grappa.cli.options import Force
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import note
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.formats.results.mask import Mask
    from exact_grappa.formats.results.table import Row


def command(
    results: Annotated[
        list[Path], Argument(metavar="RESULT.h5...", help="Results of replay or send.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="TABLE", help="The table to write: .csv or .json.")
    ],
    roi: Annotated[
        Path | None,
        Option(
            metavar="MASK",
            help="A NIfTI mask on the grid of export, in place of the object. A mask of whole "
            "numbers gives a row for each label.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Tabulate g, noise, SNR and response of each volume in many results."""
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.formats.results.mask import read_mask
    from exact_grappa.formats.results.table import write_table

    suffix = output.suffix.lower()
    if suffix not in (".csv", ".json"):
        raise UsageError(f"{quoted(output, 300)} must end in .csv or .json, to name its format")
    inputs = [*results, roi] if roi else results
    with atomic_output(output, force, inputs) as partial, progress_bars() as bars:
        mask = read_mask(roi) if roi else None
        rows: list[Row] = []
        for done, path in enumerate(results):
            if bars:
                bars("results", done, len(results))
            rows += _rows_of_file(path, mask)
        write_table(partial, rows, as_json=suffix == ".json")
    if mask and None in mask.regions:
        text = "the mask holds fractions, so all its voxels above 0 count alike, as one region"
        report(note("mask-of-fractions", text))
    if any(row["response_mean"] is None for row in rows):
        text = (
            "response_mean is empty for results that lack the response map; "
            "replay those with --set maps=gfactor,noise,response"
        )
        report(note("no-response-map", text))
    print(f"{output}: {len(rows)} {'row' if len(rows) == 1 else 'rows'}")


def _rows_of_file(path: Path, mask: "Mask | None") -> list["Row"]:
    """Return the rows of one result. Each names the file, and the codes of its warnings."""
    from exact_grappa.mrd.attributes.scan_warnings import scan_warnings
    from exact_grappa.tools.stats.rows import stats_rows

    result, name = given_result(path), quoted(path, 300)
    faults = result.known_faults()
    for fault in faults:
        report(replace(fault, text=f"{name}: {fault.text}"))
    stored = scan_warnings(image.meta for images in result.series.values() for image in images)
    codes = " ".join(dict.fromkeys(warning.code for warning in (*faults, *stored)))
    try:
        return [{"file": str(path), **row, "warnings": codes} for row in stats_rows(result, mask)]
    except ExactGrappaError as error:
        raise ExactGrappaError(f"{name}: {error}") from error
