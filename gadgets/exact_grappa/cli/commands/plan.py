"""`exact-grappa plan`."""

import json
from contextlib import ExitStack
from enum import Enum
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Assignments, Force, NoiseFile, RawScan, assigned, either, sizes
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import UsageError


class Order(str, Enum):
    """What the tables are sorted by."""

    COST = "cost"
    ERROR = "error"
    G = "g"
    G95 = "g95"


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
    from exact_grappa.hosts.replay import counted, read_noise
    from exact_grappa.tools.plan.output import as_json, as_lines, draw_plan
    from exact_grappa.tools.plan.search import check_acceleration, make_plan
    from exact_grappa.tools.plan.survey import survey

    properties, region = assigned(assignments), None
    threads = parse_settings(properties).threads
    if acceleration is not None:
        check_acceleration(acceleration)
    if calibration is not None:
        y, z = sizes(calibration, "--calibration", "YxZ")
        region = y, z if "x" in calibration.lower() else y
    if output and output.suffix.lower() == ".png":
        picture = either(picture, output)
    elif output:
        check_suffix(output, ".json")
        json_file = either(json_file, output)
    if json_file and picture and json_file.resolve() == picture.resolve():
        raise UsageError("--json and --picture name the same file")

    with ExitStack() as outputs:
        json_partial, picture_partial = (
            path and outputs.enter_context(atomic_output(path, force, [scan, noise]))
            for path in (json_file, picture)
        )
        with progress_bars() as bars, working(threads):
            with open_scan(scan) as opened:
                prescan = read_noise(noise) if noise else None
                context = Context(opened.header, properties, ScanDiagnostics(report), prescan)
                basis = survey(counted(opened, bars), context, region)
            acceleration = acceleration or (4 if len(basis.support) > 1 else 2)
            plan = make_plan(basis, acceleration, context, all_coils, bars)
        if json_partial:
            json_partial.write_text(json.dumps(as_json(plan), indent=1) + "\n")
        if picture_partial:
            draw_plan(picture_partial, plan)
    print("\n".join(as_lines(plan, sort.value, everything)))
