"""`exact-grappa listen`: run one gadget as a server, for a Gadgetron to connect to.

The gadget can then run in another container or on another machine than Gadgetron itself.
"""

from typing import Annotated

from typer import Argument

from exact_grappa.cli import serving
from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.hosts.network.limits import GADGET_LIMITS, MEBIBYTE


def command(
    gadget: Annotated[
        str, Argument(metavar="GADGET", help="calibrate, reconstruct, gfactor, snr or console.")
    ],
    port: serving.Port = serving.DEFAULT_PORT,
    host: serving.Host = serving.LOOPBACK,
    noise_dir: serving.NoiseDir = None,
    max_message: serving.MaxMessage = GADGET_LIMITS.message_bytes // MEBIBYTE,
    max_buffer: serving.MaxBuffer = GADGET_LIMITS.buffer_bytes // MEBIBYTE,
    max_connections: serving.MaxConnections = GADGET_LIMITS.connections,
    idle_timeout: serving.IdleTimeout = GADGET_LIMITS.idle_seconds,
) -> None:
    """Run one gadget on a port, for a Gadgetron chain's <connect>."""
    from exact_grappa.hosts.gadgetron.gadgets import GadgetService
    from exact_grappa.hosts.registry import GADGETS

    if gadget not in GADGETS:
        raise UsageError(f"no gadget {quoted(gadget)}; valid: {', '.join(GADGETS)}")
    limits = serving.chosen_limits(max_message, max_buffer, max_connections, idle_timeout)
    # Only `calibrate` sees noise measurements.
    noise_store = serving.chosen_noise_store(noise_dir if gadget == "calibrate" else None)
    service = GadgetService(gadget, limits.buffer_bytes, noise_store)
    serving.run_until_signalled(service, host, port, limits)
