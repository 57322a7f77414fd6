"""`exact-grappa plan`: rank the sampling patterns and kernels that a future scan could use.

It reads the calibration lines and the noise of an existing scan. The search is in `tools/plan/`.
"""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import (
    Assignments,
    Force,
    NoiseFile,
    RawScan,
    SequenceFile,
    output_named_once,
    parse_assignments,
    parse_calibration,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import UsageError
from exact_grappa.tools.plan.order import Order

_DEFAULT_ACCELERATION_3D = 4
"""R = 2 along each of the two phase-encoding axes. The help of `--acceleration` states it."""
_DEFAULT_ACCELERATION_2D = 2
"""R = 2 along the only phase-encoding axis."""


def command(
    scan: RawScan,
    acceleration: Annotated[
        float | None,
        Option(metavar="R", help="Leaves out the calibration region. [default: 4, or 2 in 2D]"),
    ] = None,
    calibration: Annotated[
        str | None, Option(metavar="YxZ", help="Plan for fewer calibration lines than the scan's.")
    ] = None,
    assignments: Assignments = None,
    noise: NoiseFile = None,
    sequence: SequenceFile = None,
    sort: Annotated[
        Order, Option(help="The tables' order. The recommendation always goes by cost.")
    ] = Order.COST,
    everything: Annotated[
        bool, Option("--all", help="List every candidate, not only each pattern's best.")
    ] = False,
    all_coils: Annotated[
        bool, Option("--all-coils", help="Do not screen on virtual coils. Much slower.")
    ] = False,
    json_file: Annotated[
        Path | None, Option("--json", metavar="PLAN.json", help="Write every figure.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FILE", help="As --picture for a .png, and else as --json."
        ),
    ] = None,
    picture: Annotated[Path | None, Option(metavar="PLAN.png", help="Draw the result.")] = None,
    force: Force = False,
) -> None:
    """Rank sampling patterns and kernels by exact g, aliasing and detail."""
    from exact_grappa.calibration.context import Context
    from exact_grappa.common.settings import parse_settings
    from exact_grappa.common.threads import working
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.formats.raw.scan_file import open_scan
    from exact_grappa.hosts.replay import read_noise, with_progress
    from exact_grappa.tools.plan.output import as_json, as_lines
    from exact_grappa.tools.plan.picture import draw_plan
    from exact_grappa.tools.plan.planning import check_acceleration, make_plan
    from exact_grappa.tools.plan.surveying import survey_scan

    properties = parse_assignments(assignments)
    threads = parse_settings(properties).threads
    if acceleration is not None:
        check_acceleration(acceleration)
    acs_size = None if calibration is None else parse_calibration(calibration)
    json_file, picture = _json_and_picture(json_file, picture, output)

    with ExitStack() as outputs:
        # The outputs are claimed first, so that an existing file is refused before the search.
        json_partial = picture_partial = None
        if json_file:
            json_partial = outputs.enter_context(
                atomic_output(json_file, force, [scan, sequence, noise])
            )
        if picture:
            picture_partial = outputs.enter_context(
                atomic_output(picture, force, [scan, sequence, noise])
            )

        with progress_bars() as bars, working(threads):
            with open_scan(scan, sequence=sequence) as opened:
                prescan = read_noise(noise) if noise else None
                context = Context(opened.header, properties, ScanDiagnostics(report), prescan)
                survey = survey_scan(with_progress(opened, bars), context, acs_size)
            if acceleration is None:
                acceleration = (
                    _DEFAULT_ACCELERATION_3D if survey.is_3d else _DEFAULT_ACCELERATION_2D
                )
            plan = make_plan(survey, acceleration, context, all_coils, bars)

        if json_partial:
            json_partial.write_text(json.dumps(as_json(plan), indent=1) + "\n")
        if picture_partial:
            draw_plan(picture_partial, plan)
    print("\n".join(as_lines(plan, sort, everything)))


def _json_and_picture(
    json_file: Path | None, picture: Path | None, output: Path | None
) -> tuple[Path | None, Path | None]:
    """Return the two files to write. `output`, from `-o`, stands for either, by its suffix."""
    if output and output.suffix.lower() == ".png":
        picture = output_named_once(picture, output)
    elif output:
        check_suffix(output, ".json")
        json_file = output_named_once(json_file, output)
    if json_file and picture and json_file.resolve() == picture.resolve():
        raise UsageError("--json and --picture name the same file")
    return json_file, picture
