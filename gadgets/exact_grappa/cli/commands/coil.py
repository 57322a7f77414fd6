"""`exact-grappa coil`: judge a receive coil by a fully sampled scan.

It writes the figure of a coil paper, a page and a table. The work is in `tools/coil/`.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.options import (
    Assignments,
    Force,
    NoiseFile,
    RawScan,
    SequenceFile,
    parse_assignments,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import UsageError, quoted

_FILES = ("coil.html", "coil.png", "coil.csv")


def command(
    scan: RawScan,
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="DIR", help="Gets coil.html, coil.png and coil.csv."),
    ],
    patterns: Annotated[
        str,
        Option(
            metavar="LIST",
            help="Lattices, such as 3, 2x2 or caipi:2x2:1. On a 2D scan, the second factor acts "
            "along the readout.",
        ),
    ] = "2,3,4,2x2,3x2,3x3",
    noise: NoiseFile = None,
    sequence: SequenceFile = None,
    roi: Annotated[
        Path | None,
        Option(metavar="MASK", help="A NIfTI mask on the grid of export: the figures' voxels."),
    ] = None,
    assignments: Assignments = None,
    force: Force = False,
) -> None:
    """Judge a coil by a fully sampled scan: 1/g maps, noise and SNR."""
    from exact_grappa.calibration.context import Context
    from exact_grappa.common.settings import parse_settings
    from exact_grappa.common.threads import working
    from exact_grappa.formats.output import atomic_output, check_outputs
    from exact_grappa.formats.raw.scan_file import open_scan
    from exact_grappa.formats.results.mask import read_mask
    from exact_grappa.formats.results.table import write_table
    from exact_grappa.hosts.replay import read_noise, with_progress
    from exact_grappa.tools.coil.judging import judge_coil
    from exact_grappa.tools.coil.page import render_page
    from exact_grappa.tools.coil.patterns import parse_patterns
    from exact_grappa.tools.coil.picture import draw_verdict
    from exact_grappa.tools.coil.reading import check_settings, first_volumes
    from exact_grappa.tools.coil.table import summary_lines, table_rows

    lattices = parse_patterns(patterns)
    properties = parse_assignments(assignments)
    settings = parse_settings(properties)
    check_settings(settings)
    if output.exists() and not output.is_dir():
        raise UsageError(f"{quoted(output, 300)} is a file; give a folder for -o")
    paths, inputs = [output / name for name in _FILES], [scan, sequence, noise, roi]
    check_outputs(paths, force, inputs)
    mask = read_mask(roi) if roi else None

    diagnostics = ScanDiagnostics(report)
    with progress_bars() as bars, working(settings.threads):
        with open_scan(scan, sequence=sequence) as opened:
            prescan = read_noise(noise) if noise else None
            context = Context(opened.header, properties, diagnostics, prescan)
            volumes = first_volumes(with_progress(opened, bars, blocks=True), context)
        verdict = judge_coil(volumes, context, lattices, mask, bars)
    picture = draw_verdict(verdict)
    page = render_page(verdict, picture, [*diagnostics.warnings, *diagnostics.notes])

    # No file gets its own name until all are written.
    with ExitStack() as outputs:
        page_file, picture_file, table_file = (
            outputs.enter_context(atomic_output(path, force, inputs)) for path in paths
        )
        page_file.write_text(page, encoding="utf-8")
        picture_file.write_bytes(picture)
        write_table(table_file, table_rows(verdict))
    print(*summary_lines(verdict), *paths, sep="\n")
