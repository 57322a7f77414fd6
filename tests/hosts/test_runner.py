"""How far one gadget runs ahead of the next."""

import threading

from exact_grappa.calibration.context import Context
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts import runner
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.simulation import Simulation


def test_a_pipe_takes_the_slices_of_one_repetition_and_holds_back_the_next():
    scan = Simulation((16, 16, 1), 4, "2x1", (8, 1), slices=3, repetitions=2)
    volumes = list(calibrate(scan.acquisitions(), Context(parse_header(scan.header()))))
    pipe = runner._Pipe(1, threading.Event())
    for volume in volumes[:3]:
        pipe.put(volume)
    writer = threading.Thread(target=pipe.put, args=[volumes[3]], daemon=True)
    writer.start()
    for volume in volumes[:3]:
        writer.join(0.05)
        assert writer.is_alive()
        assert next(pipe) is volume
    assert next(pipe) is volumes[3]
