"""`exact-grappa install-chains`: copy the packaged chains into a Gadgetron's configuration.

A chain is the XML file that tells Gadgetron which gadgets to run. Clients ask for it by name.
"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from exact_grappa.cli.options import Force, output_named_once


def command(
    home: Annotated[
        Path | None,
        Argument(
            metavar="[HOME]",
            help="Gadgetron's home. Default: $GADGETRON_HOME, or that of the gadgetron on PATH.",
        ),
    ] = None,
    home_option: Annotated[
        Path | None, Option("--output", "-o", metavar="HOME", help="The same, as an option.")
    ] = None,
    connect: Annotated[
        list[str] | None,
        Option(
            metavar="GADGET=HOST:PORT",
            help="Reach this gadget where `listen` runs it, instead of starting it. Repeatable.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Install the chains into a Gadgetron."""
    from exact_grappa.hosts.gadgetron.install import (
        config_folder,
        install_chains,
        parse_connections,
    )

    addresses = parse_connections(connect if connect else [])
    folder = config_folder(output_named_once(home, home_option))
    for path in install_chains(folder, addresses, force):
        print(path)
    print(
        "Gadgetron starts gadgets with the first python on its PATH, so start it with:\n"
        f'  PATH="{Path(sys.executable).parent}:$PATH" gadgetron'
    )
