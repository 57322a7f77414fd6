"""`exact-grappa serve`: reconstruct the scans that scanners and other clients stream to a port.

It takes the place of a Gadgetron. The server is in `hosts/network/`.
"""

from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli import serving
from exact_grappa.hosts.network.limits import MEBIBYTE, Limits


def command(
    host: serving.Host = serving.LOOPBACK,
    port: serving.Port = serving.DEFAULT_PORT,
    chains: Annotated[
        list[Path] | None,
        Option(
            metavar="DIR",
            exists=True,
            file_okay=False,
            help="A folder of further chains that clients may name. Repeatable.",
        ),
    ] = None,
    save_raw: Annotated[
        Path | None, Option(metavar="DIR", help="Keep each scan here as an ISMRMRD file.")
    ] = None,
    noise_dir: serving.NoiseDir = None,
    max_message: serving.MaxMessage = Limits.message_bytes // MEBIBYTE,
    max_buffer: serving.MaxBuffer = Limits.buffer_bytes // MEBIBYTE,
    max_connections: serving.MaxConnections = Limits.connections,
    idle_timeout: serving.IdleTimeout = Limits.idle_seconds,
) -> None:
    """Take scans over the ISMRMRD streaming protocol, with no Gadgetron."""
    from exact_grappa.formats.output import prepare_folder
    from exact_grappa.hosts.network.server import ScanService

    limits = serving.chosen_limits(max_message, max_buffer, max_connections, idle_timeout)
    if save_raw:
        prepare_folder(save_raw, "--save-raw")
    chain_folders = chains if chains else []
    noise_store = serving.chosen_noise_store(noise_dir)
    service = ScanService(limits, chain_folders, save_raw, noise_store)
    serving.run_until_signalled(service, host, port, limits)
