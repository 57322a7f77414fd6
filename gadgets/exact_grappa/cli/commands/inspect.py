"""`exact-grappa inspect`."""

import logging
from typing import Annotated

from typer import Exit, Option

from ..options import Assignments, ChainName, NoiseFile, RawScan, chosen_chain
from ..terminal import progress_bars, report


def command(
    scan: RawScan,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
) -> None:
    """Say what a scan holds, and what would stop its reconstruction."""
    from ...hosts.inspection import inspect_scan
    from ...hosts.replay import read_noise
    from ..inspection_text import as_json, as_table

    properties = chosen_chain(chain, assignments).properties()
    with progress_bars() as bars:
        found = inspect_scan(scan, properties, read_noise(noise) if noise else None, bars)
    print(as_json(found) if json else as_table(found), flush=True)
    for problem in found.problems:
        report(logging.ERROR, problem)
    if found.problems:
        raise Exit(1)
