"""One end of a connection, which sends and receives whole ISMRMRD messages.

The server, the client and the gadgets under Gadgetron all use their sockets through a `Peer`. Every
wait has a deadline, and can be ended from another thread. So neither a stalled peer nor one that
trickles its bytes can hold a thread for ever.
"""

import math
import select
import socket
import sys
import threading
from contextlib import suppress
from time import monotonic

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_XML_BYTES
from exact_grappa.mrd import wire

_POLL_SECONDS = 0.2
"""The socket's own timeout, after which a wait checks its deadline and whether it was ended."""
_GATHER_BYTES = 2**20
_GATHER_SECONDS = 0.01
"""A read waits this long for so many bytes. Gadgetron writes every line in several small parts, and
to wake up for each part, and sort each line on its own, costs more than the lines' FFTs do. A
megabyte is some 40 lines of a small matrix, and the delay is about that of one more line."""
_PARTING_SECONDS = 5.0
"""How long sending may go on after a failure, so that the other end can be told the reason."""
_DISCARD_BYTES = 2**18
"""The size of each read whose bytes are thrown away."""
_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
"""A silent peer whose host has gone is noticed after 30 s, whatever the idle limit."""


class PeerLostError(ExactGrappaError):
    """The other end has gone, or has stalled."""


class _Receiver:
    """A socket as a readable file, whose reads end at a deadline.

    Attributes:
        deadline: The `monotonic` time after which a read raises `TimeoutError`.
        stopped: Once set, every read raises `TimeoutError`.
        heard: Whether any byte has arrived.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self.deadline = math.inf
        self.stopped = False
        self.heard = False

    def _let_bytes_gather(self) -> None:
        """Wait briefly for many bytes. Only Linux is known to honour a low-water mark in a poll."""
        if sys.platform == "linux":
            with suppress(OSError):  # The read that follows reports any fault of the connection.
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _GATHER_BYTES)
                readiness = select.poll()
                readiness.register(self._socket, select.POLLIN)
                readiness.poll(1000 * _GATHER_SECONDS)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)

    def read(self, size: int, /) -> bytes:
        self._let_bytes_gather()
        while not self.stopped and monotonic() < self.deadline:
            try:
                part = self._socket.recv(size)
                if part:
                    self.heard = True
                return part
            except TimeoutError as error:
                if error.errno:  # From the keepalive, and not from the poll.
                    raise
        raise TimeoutError


def _encoded(message: wire.Message) -> bytes:
    parts: list[bytes | memoryview] = []
    wire.write_message(parts.append, message)
    return b"".join(parts)


class Peer:
    """Sends and receives whole messages. One thread may receive while others send.

    Attributes:
        connected_at: The `monotonic` time at which it was made.
        cancelled: Is set once the work for this connection is pointless.
        failure: The first reason that was given to `fail`.
    """

    def __init__(
        self,
        connection: socket.socket,
        name: str,
        idle_seconds: float = math.inf,
        message_bytes: int = wire.DEFAULT_MESSAGE_BYTES,
    ) -> None:
        """Take over a connected socket, which the caller still has to close.

        Args:
            connection: The socket.
            name: What errors call the other end, such as "the client".
            idle_seconds: The longest wait for one whole message, in either direction.
            message_bytes: The size of the largest message that is accepted.
        """
        self.name = name
        self.idle_seconds = idle_seconds
        self.connected_at = monotonic()
        self.cancelled = threading.Event()
        self.failure: Exception | None = None
        self._socket = connection
        self._message_bytes = message_bytes
        self._receiver = _Receiver(connection)
        self._source = wire.BlockReader(self._receiver)
        self._peeked: wire.Message | Exception | None = None
        self._sending = threading.Lock()
        self._mid_message = False
        """Stays set if a send fails. The other end could not make sense of anything after that."""
        self._sends_end_at = math.inf
        """The `monotonic` time after which no send waits any longer, once `fail` was called."""
        connection.settimeout(_POLL_SECONDS)
        with suppress(OSError):  # Not TCP, or gone already.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE.items():
                if hasattr(socket, option):
                    connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def _lost(self, error: OSError, stall: str) -> PeerLostError:
        """Word a socket's error. `stall` says what the peer did, if the error is a deadline's."""
        if error.strerror:
            return PeerLostError(f"the connection to {self.name} was lost: {error.strerror}")
        return PeerLostError(f"timed out: {self.name} {stall}")

    @property
    def silent(self) -> bool:
        """Whether no byte has arrived."""
        return not self._receiver.heard

    def peek(self, seconds: float) -> wire.Message | Exception:
        """Return the first message, or the failure to read it. `receive` then gives the same.

        A connection starts with a chain, so this message may be no larger than XML may be.
        """
        try:
            self._peeked = self._read(seconds, min(self._message_bytes, MAX_XML_BYTES))
        except Exception as error:
            self._peeked = error
        return self._peeked

    def receive(self, seconds: float | None = None, blocks: bool = False) -> wire.Message:
        """Return the next message.

        Args:
            seconds: The time within which it must be whole. The default is `idle_seconds`.
            blocks: Whether lines that have arrived together come as one `Block`.

        Raises:
            PeerLostError: The other end has gone, or the time is up. After `fail`, its reason is
                raised instead.
        """
        if self._peeked is None:
            seconds = self.idle_seconds if seconds is None else seconds
            return self._read(seconds, self._message_bytes, blocks)
        peeked, self._peeked = self._peeked, None
        if isinstance(peeked, Exception):
            raise peeked
        return peeked

    def _read(self, seconds: float, limit: int, blocks: bool = False) -> wire.Message:
        self._receiver.deadline = monotonic() + seconds
        try:
            if blocks:
                return self._source.message_or_block(limit)
            return wire.read_message(self._source, limit)
        except wire.EndOfStreamError as error:
            raise self.failure or PeerLostError(f"{self.name} went away; {error}") from None
        except OSError as error:
            stall = f"sent no whole message for {seconds:.3g} s"
            raise self.failure or self._lost(error, stall) from None

    def keep_waiting(self) -> None:
        """Start the idle time of the current `receive` afresh."""
        self._receiver.deadline = monotonic() + self.idle_seconds

    def send(self, message: wire.Message | bytes) -> None:
        """Send a message, or ready-made bytes. The other end must take it within the idle limit."""
        unsent = memoryview(message if isinstance(message, bytes) else _encoded(message))
        with self._sending:
            if self._mid_message:
                raise PeerLostError(f"the connection to {self.name} is broken")
            deadline = monotonic() + self.idle_seconds
            self._mid_message = True
            while unsent:
                try:
                    sent_bytes = self._socket.send(unsent)
                    unsent = unsent[sent_bytes:]
                except OSError as error:
                    if error.errno:  # The socket's own timeout has no number.
                        raise self._lost(error, "") from None
                if unsent and monotonic() > min(deadline, self._sends_end_at):
                    stall = f"took no whole message for {self.idle_seconds:.3g} s"
                    raise self.failure or self._lost(TimeoutError(), stall)
            self._mid_message = False

    def send_last(self, message: wire.Message | bytes) -> None:
        """Send a parting message, if the other end still listens."""
        with suppress(ExactGrappaError):
            self.send(message)

    def fail(self, reason: Exception, seconds: float = _PARTING_SECONDS) -> None:
        """Cancel the work and stop receiving. Sends get a few more `seconds`."""
        if self.failure is None:
            self.failure = reason
        self._sends_end_at = min(self._sends_end_at, monotonic() + seconds)
        self.stop_receiving()
        self.cancelled.set()

    def stop_receiving(self) -> None:
        """End the current `receive`, and refuse later ones."""
        self._receiver.stopped = True

    def discard_input(self, quiet_seconds: float, most_seconds: float) -> None:
        """Read and drop bytes until they end, pause for `quiet_seconds`, or `most_seconds` pass.

        Closing a socket with unread bytes resets the connection, and what was sent last is lost.
        """
        receiver = _Receiver(self._socket)
        end = monotonic() + most_seconds
        with suppress(OSError):
            while True:
                receiver.deadline = min(end, monotonic() + quiet_seconds)
                if not receiver.read(_DISCARD_BYTES):
                    return
