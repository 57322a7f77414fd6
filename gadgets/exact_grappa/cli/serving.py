"""What the two servers share: their options, their log, and how signals stop them.

`serve` runs whole chains for a scanner, and `listen` runs one gadget for a Gadgetron. The servers
themselves are in `hosts/`.
"""

import logging
import math
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.common.errors import UsageError
from exact_grappa.hosts.network.limits import MEBIBYTE, NOISE_FOLDER_VARIABLE, Limits

if TYPE_CHECKING:
    from exact_grappa.formats.noise_store import NoiseStore
    from exact_grappa.hosts.network.listener import Service

LOOPBACK = "127.0.0.1"
"""The default address. The protocol has no authentication, so only this machine may connect."""
DEFAULT_PORT = 9002
"""Gadgetron's default port, so that its clients need no change."""

Host = Annotated[
    str, Option(help="The address to listen on. Anyone who can reach it can use the server.")
]
Port = Annotated[
    int, Option(min=0, max=65535, metavar="PORT", help="With 0, a free one, named in the log.")
]
MaxMessage = Annotated[int, Option(min=1, metavar="MIB", help="The largest message.")]
MaxBuffer = Annotated[int, Option(min=1, metavar="MIB", help="The k-space one scan may hold.")]
MaxConnections = Annotated[int, Option(min=1, metavar="N", help="Scans at once.")]
IdleTimeout = Annotated[
    float, Option(metavar="SECONDS", help="The longest wait for a message, in either direction.")
]
NoiseDir = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        envvar=NOISE_FOLDER_VARIABLE,
        help="Keep noise measurements here, for scans after a restart.",
    ),
]


def checked_positive(option: str, value: float) -> float:
    """Return the value of the named option, or refuse it if it is not positive and finite."""
    if not 0 < value < math.inf:
        raise UsageError(f"{option} must be a positive number, not {value:g}")
    return value


def chosen_limits(
    message_mib: int, buffer_mib: int, connections: int, idle_seconds: float
) -> Limits:
    """Return a server's limits from the values of the `--max-...` options and `--idle-timeout`."""
    return Limits(
        message_bytes=message_mib * MEBIBYTE,
        buffer_bytes=buffer_mib * MEBIBYTE,
        connections=connections,
        idle_seconds=checked_positive("--idle-timeout", idle_seconds),
    )


def chosen_noise_store(folder: Path | None) -> "NoiseStore":
    """Return the store that keeps noise measurements for later scans.

    Args:
        folder: The folder of `--noise-dir`. With None, the measurements are only kept in memory.
    """
    from exact_grappa.formats.noise_store import NoiseStore
    from exact_grappa.formats.output import prepare_folder

    if folder:
        prepare_folder(folder, "--noise-dir")
    return NoiseStore(folder)


def run_until_signalled(service: "Service", host: str, port: int, limits: Limits) -> None:
    """Hand each connection to `service` until SIGTERM or SIGINT, and log to standard error.

    The first signal lets running scans finish. A second one cancels them.
    """
    from ipaddress import ip_address

    from exact_grappa.hosts.network.listener import LOG, Listener

    listener = Listener(service, host, port, limits)
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: listener.stop())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    LOG.setLevel(logging.DEBUG if "--verbose" in sys.argv else logging.INFO)
    bound_host, bound_port = listener.address
    LOG.info("listening on %s:%d", bound_host, bound_port)
    if not ip_address(bound_host).is_loopback:
        LOG.warning("the protocol has no authentication or encryption: use a trusted network")
    listener.run()
    LOG.info("stopped")
