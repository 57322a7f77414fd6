"""Read a connection in a thread of its own, so that computing never holds up the sender.

A scanner cannot pause. The server and the gadgets under Gadgetron therefore take their messages
from an `Inbox`, which reads ahead of them into a bounded queue.
"""

import math
import threading
from collections.abc import Callable
from time import monotonic

import ismrmrd

from exact_grappa.common.bounded_queue import BoundedQueue
from exact_grappa.common.errors import CancelledError
from exact_grappa.hosts.network.limits import MOST_QUEUED_BYTES, OPENING_SECONDS
from exact_grappa.hosts.network.peer import Peer, PeerLostError
from exact_grappa.mrd import wire
from exact_grappa.mrd.block import head_bytes, line_count

_OBJECT_BYTES = 2048
"""What a message or a line is taken to cost besides its payload, so that empty ones count too."""


def _size_in_bytes(message: wire.Message) -> int:
    if isinstance(message, wire.Control):
        return _OBJECT_BYTES + len(message.body)
    size: int = max(1, line_count(message)) * _OBJECT_BYTES + message.data.nbytes
    if isinstance(message, ismrmrd.Image):
        # The image's own `attribute_string_len` would write all its attributes as XML again.
        return size + ismrmrd.ImageHeader.from_buffer_copy(head_bytes(message)).attribute_string_len
    trajectory = getattr(message, "traj", None)
    return size if trajectory is None else size + trajectory.nbytes


class Inbox:
    """An iterator over the messages that a peer sends before its close message.

    A fault of the connection cancels the peer's work at once. Taking a message then raises
    `CancelledError`, and `cause` gives the fault itself.

    Attributes:
        closed: Whether the close message has arrived.
        received: The number of messages that have arrived, a block of lines counting as one.
    """

    def __init__(
        self,
        peer: Peer,
        buffer_bytes: int,
        *,
        read_ahead_bytes: int = MOST_QUEUED_BYTES,
        opened: bool = False,
        observe: Callable[[wire.Message], None] | None = None,
    ) -> None:
        """Start reading.

        Args:
            peer: The connection.
            buffer_bytes: The memory that the scan may take. No more than this is read ahead.
            read_ahead_bytes: A further bound on what is read ahead.
            opened: Whether the ISMRMRD header has been read already. Until it has, the short time
                limit `OPENING_SECONDS` applies.
            observe: Is called with every message as it arrives, in the reading thread. It also
                sees the messages that `drain` drops.
        """
        self.closed = False
        self.received = 0
        self._peer = peer
        self._buffer_bytes = buffer_bytes
        self._read_ahead_bytes = min(buffer_bytes, read_ahead_bytes)
        self._has_header = opened
        self._observe = observe
        self._queue: BoundedQueue[wire.Message] = BoundedQueue(cancelled=peer.cancelled)
        self._dropped_bytes = 0
        self._thread = threading.Thread(target=self._read_to_close, name="inbox", daemon=True)
        self._thread.start()

    def peek(self, seconds: float = math.inf) -> wire.Message | None:
        """Return the next message without taking it; None at the close, or after `seconds`."""
        return self._queue.peek(seconds)

    def __iter__(self) -> "Inbox":
        return self

    def __next__(self) -> wire.Message:
        return next(self._queue)

    def drain(self) -> None:
        """Cancel the work, and read on to the close, for at most another `buffer_bytes`.

        What is queued, and what still arrives, is dropped.
        """
        self._queue.cancel()
        self._thread.join()

    def stop(self) -> None:
        """Cancel the work, drop what is queued, and read no further."""
        self._peer.stop_receiving()
        self.drain()

    def cause(self, error: Exception) -> Exception:
        """Return the connection's fault if `error` is only the cancellation that it caused."""
        if isinstance(error, CancelledError) and self._peer.failure:
            return self._peer.failure
        return error

    def _read_to_close(self) -> None:
        try:
            while self._dropped_bytes <= self._buffer_bytes:
                message = self._receive()
                if wire.is_close(message):
                    self.closed = True
                    self._queue.close()
                    return
                self.received += 1
                if isinstance(message, wire.Control) and message.kind == wire.HEADER:
                    self._has_header = True
                if self._observe:
                    self._observe(message)
                self._queue_or_drop(message)
                del message  # It must not stay in memory while the next one is awaited.
        except Exception as error:  # The thread that takes the messages reports it.
            self._peer.fail(error)

    def _receive(self) -> wire.Message:
        peer = self._peer
        if self._has_header:
            return peer.receive(blocks=True)
        allowed = min(OPENING_SECONDS, peer.idle_seconds)
        deadline = peer.connected_at + allowed
        try:
            return peer.receive(deadline - monotonic())
        except PeerLostError:
            if monotonic() < deadline:
                raise
            raise PeerLostError(
                f"timed out: {peer.name} sent no configuration and header in {allowed:g} s"
            ) from None

    def _queue_or_drop(self, message: wire.Message) -> None:
        size = _size_in_bytes(message)
        try:
            # The message is in memory already, so it may as well take the last of the room.
            self._queue.wait_until_below(self._read_ahead_bytes)
            self._queue.put(message, size)
        except CancelledError:
            self._dropped_bytes += size
