"""`exact-grappa inspect`."""

import logging
from typing import Annotated

from typer import Exit, Option

from exact_grappa.cli.options import Assignments, ChainName, NoiseFile, RawScan, chosen_chain
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import Diagnostic


def command(
    scan: RawScan,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
) -> None:
    """Say what a scan holds, and what would stop its reconstruction."""
    from exact_grappa.hosts.replay import read_noise
    from exact_grappa.tools.inspect.inspection import inspect_scan
    from exact_grappa.tools.inspect.output import as_json, as_table

    properties = chosen_chain(chain, assignments).properties()
    with progress_bars() as bars:
        found = inspect_scan(scan, properties, read_noise(noise) if noise else None, bars)
    print(as_json(found) if json else as_table(found), flush=True)
    for problem in found.problems:
        report(Diagnostic("failure", problem, logging.ERROR))
    if found.problems:
        raise Exit(1)
