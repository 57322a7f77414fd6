"""`exact-grappa replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..options import Assignments, ChainName, Force, NoiseFile, chosen_chain
from ..terminal import progress_bars, report


def command(
    inputs: Annotated[list[Path], Argument(metavar="IN.h5...")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT")],
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
    force: Force = False,
) -> None:
    """Run raw scans through a chain, and write the images and maps."""
    from ...hosts.replay import read_noise, replay_file

    chosen = chosen_chain(chain, assignments)
    with progress_bars() as bars:
        replay_file(
            inputs[0],
            output,
            chosen,
            report,
            noise=read_noise(noise) if noise else None,
            force=force,
            progress=bars,
        )
