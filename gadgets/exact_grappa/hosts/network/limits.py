"""What one connection may cost a server, in memory and in time.

The commands `serve` and `listen` take their options' defaults from here, and docs/how-to/online.md
states them. The limits on the sizes of a scan itself are in `common/limits.py`.
"""

from dataclasses import dataclass

from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES

MEBIBYTE = 2**20
OPENING_SECONDS = 10.0
"""The longest wait for the chain and the header, which a client sends as soon as it connects."""
MOST_QUEUED_BYTES = 2**30
"""The most that is read ahead of the gadgets: about a minute of a fast scanner."""
NOISE_FOLDER_VARIABLE = "EXACT_GRAPPA_NOISE_DIR"
"""The environment variable that names the one folder for clients' noise measurements."""


@dataclass(frozen=True)
class Limits:
    """The limits of one server. The defaults are those of `serve`.

    Attributes:
        message_bytes: The size of one message.
        buffer_bytes: The k-space that one scan may hold.
        connections: The scans that may run at once.
        idle_seconds: The longest wait for one whole message, in either direction.
    """

    message_bytes: int = 64 * MEBIBYTE
    buffer_bytes: int = DEFAULT_BUFFER_BYTES
    connections: int = 16
    idle_seconds: float = 600.0


GADGET_LIMITS = Limits(message_bytes=2048 * MEBIBYTE, idle_seconds=7200.0)
"""The defaults of `listen`. Gadgetron may send a gadget whole volumes, and a gadget after
`calibrate` may hear nothing until the scan is over."""
