"""A scan streamed to `serve` at a scanner's pace."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import ismrmrd

from exact_grappa.common.threads import working
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.network.client import stream_scan
from exact_grappa.mrd.images import IMAGE
from exact_grappa.tools.simulate.simulation import Simulation

from .processes import COMMAND, server
from .scans import scan_file

REPETITION_TIME = 0.004


class Latency(NamedTuple):
    """In seconds."""

    most_behind: float
    """The longest that a line left after its time."""
    last_behind: float
    """The same for the last line."""
    image: float
    maps: float
    """From the last line to the image, and to the last map."""


def paced(scan: Simulation) -> Latency:
    """Stream a scan, which the scanner holds in memory."""
    with open_scan(scan_file(scan)) as raw:
        lines = list(raw.messages)
    arrivals: dict[int, float] = {}
    with server(*COMMAND, "serve", "--port") as (port, _):
        start = time.monotonic()
        delivery = stream_scan(
            ("127.0.0.1", port),
            raw.header.xml,
            lines,
            lambda image: arrivals.update({image.image_series_index: time.monotonic()}),
            repetition_time=REPETITION_TIME,
        )
    last = delivery.last_line_at
    return Latency(
        delivery.most_behind,
        last - start - (len(lines) - 1) * REPETITION_TIME,
        arrivals[IMAGE.number] - last,
        max(arrivals.values()) - last,
    )


def series_delays(scan: Simulation, repetitions: int, period: float) -> list[float]:
    """Stream a repetition of every slice each `period` seconds.

    Return, for all but the last, the time from when the next one's first line is due to its last
    image or map. So a server that holds the scanner back is charged for it.
    """
    with working():
        opening, imaging = map(list, replace(scan, repetitions=1).parts())
    starts: list[float] = []
    arrivals: dict[int, float] = {}

    def messages() -> Iterator[ismrmrd.Acquisition]:
        starts.append(time.monotonic())
        yield from opening
        for repetition in range(repetitions):
            for line in imaging:
                head = line.getHead()
                head.idx.repetition = repetition
                yield ismrmrd.Acquisition(head, line.data)

    with server(*COMMAND, "serve", "--port") as (port, _):
        stream_scan(
            ("127.0.0.1", port),
            replace(scan, repetitions=repetitions).header(),
            messages(),
            lambda image: arrivals.update({image.repetition: time.monotonic()}),
            repetition_time=period / len(imaging),
        )
    first = starts[0] + period * (1 + len(opening) / len(imaging))
    return [arrivals[index] - first - index * period for index in range(repetitions - 1)]
