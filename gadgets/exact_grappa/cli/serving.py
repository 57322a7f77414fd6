"""What `serve` and `listen` share: their options, their log, and how signals stop them."""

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
DEFAULT_PORT = 9002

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


def positive(option: str, value: float) -> float:
    """Refuse a time that is not a positive number."""
    if not 0 < value < math.inf:
        raise UsageError(f"{option} must be a positive number, not {value:g}")
    return value


def chosen_limits(message: int, buffer: int, connections: int, idle: float) -> Limits:
    """Return the limits of the options."""
    seconds = positive("--idle-timeout", idle)
    return Limits(message * MEBIBYTE, buffer * MEBIBYTE, connections, seconds)


def chosen_noise_store(folder: Path | None) -> "NoiseStore":
    """Return the store of `--noise-dir`."""
    from exact_grappa.formats.noise_store import NoiseStore
    from exact_grappa.formats.output import prepare_folder

    if folder:
        prepare_folder(folder, "--noise-dir")
    return NoiseStore(folder)


def run_until_signalled(service: "Service", host: str, port: int, limits: Limits) -> None:
    """Listen, and log to standard error. A signal lets running scans finish; a second does not."""
    from ipaddress import ip_address

    from exact_grappa.hosts.network.listener import LOG, Listener

    listener = Listener(service, host, port, limits)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: listener.stop())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    LOG.setLevel(logging.DEBUG if "--verbose" in sys.argv else logging.INFO)
    LOG.info("listening on %s:%d", *listener.address)
    if not ip_address(listener.address[0]).is_loopback:
        LOG.warning("the protocol has no authentication or encryption: use a trusted network")
    listener.run()
    LOG.info("stopped")
