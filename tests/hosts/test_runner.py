"""How far one gadget runs ahead of the next."""

import threading

from exact_grappa.calibration.context import Context
from exact_grappa.common.bounded_queue import BoundedQueue
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts import runner
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.simulation import Simulation


def test_a_pipe_takes_the_slices_of_one_repetition_and_holds_back_the_next():
    scan = Simulation((16, 16, 1), 4, "2x1", (8, 1), slices=3, repetitions=2)
    volumes = list(calibrate(scan.acquisitions(), Context(parse_header(scan.header()))))
    pipe = BoundedQueue(runner._PIPE_BYTES)
    for volume in volumes[:3]:
        runner._put(pipe, volume)
    writer = threading.Thread(target=runner._put, args=[pipe, volumes[3]], daemon=True)
    writer.start()
    for volume in volumes[:3]:
        writer.join(0.05)
        assert writer.is_alive()
        assert next(pipe) is volume
    assert next(pipe) is volumes[3]
