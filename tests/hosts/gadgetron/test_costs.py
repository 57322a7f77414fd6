"""What keeps hosting cheap: few imports, a short queue, and reads that gather bytes."""

import socket
import subprocess
import sys

import ismrmrd
import numpy as np

from exact_grappa.hosts.network.inbox import Inbox
from exact_grappa.hosts.network.peer import Peer
from tests.support.online import CLOSE, LOOPBACK, PATIENCE, decoded, encoded, wait_until


def test_only_calibrate_imports_the_calibration():
    code = "import sys; from exact_grappa import snr; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "exact_grappa.gadgets.snr" in modules
    assert "exact_grappa.calibration.scan_path" not in modules


def test_a_short_queue_counts_attributes_and_loses_nothing():
    image = ismrmrd.Image(data=np.ones((1, 1, 1, 1), np.float32), meta=ismrmrd.Meta(a="b" * 10**4))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(encoded(*[image] * 6, CLOSE))
        inbox = Inbox(Peer(ours, "Gadgetron"), 10**9, read_ahead_bytes=20_000, opened=True)
        wait_until(lambda: inbox.received == 3)  # Two fill the queue, and one waits for room.
        assert [message.meta for message in inbox] == [image.meta] * 6


def test_a_short_message_does_not_wait_for_more_bytes():
    with (
        socket.create_server((LOOPBACK, 0)) as server,
        socket.create_connection(server.getsockname()) as theirs,
        server.accept()[0] as ours,
    ):
        theirs.sendall(encoded(CLOSE))
        assert Peer(ours, "Gadgetron", PATIENCE).receive() == CLOSE


def test_an_image_whose_data_are_a_strided_view_is_sent_in_order():
    data = np.arange(24, dtype=np.complex64).reshape(1, 2, 3, 4).swapaxes(2, 3)
    (received,) = decoded(encoded(ismrmrd.Image(data=data), CLOSE))
    np.testing.assert_array_equal(received.data, data, strict=True)
