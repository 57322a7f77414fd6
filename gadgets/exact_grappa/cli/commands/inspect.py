"""`exact-grappa inspect`: say what a raw scan holds, and what would stop its reconstruction.

`tools/inspect/` examines the scan. The command exits with 1 if that finds a problem.
"""

import logging
from typing import Annotated

from typer import Exit, Option

from exact_grappa.cli.options import (
    Assignments,
    ChainName,
    NoiseFile,
    RawScan,
    SequenceFile,
    chosen_properties,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import Diagnostic


def command(
    scan: RawScan,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
    sequence: SequenceFile = None,
) -> None:
    """Say what a scan holds, and what would stop its reconstruction."""
    from exact_grappa.hosts.replay import read_noise
    from exact_grappa.tools.inspect.inspection import inspect_scan
    from exact_grappa.tools.inspect.output import as_json, as_table

    properties = chosen_properties(chain, assignments)
    with progress_bars() as bars:
        prescan = read_noise(noise) if noise else None
        inspection = inspect_scan(scan, properties, prescan, bars, sequence)
    print(as_json(inspection) if json else as_table(inspection), flush=True)
    for problem in inspection.problems:
        report(Diagnostic("failure", problem, logging.ERROR))
    if inspection.problems:
        raise Exit(1)
