"""What is remembered about each line of k-space, besides its samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.core.arrays import Complexes, Ints
from exact_grappa.mrd.block import Block


class Line(NamedTuple):
    """The record of one imaging or calibration line.

    Attributes:
        z: Its counter kspace_encode_step_2, as the scanner gave it.
        y: Its counter kspace_encode_step_1.
        average: Its counter average.
        is_flagged: Whether it is flagged as calibration.
        echo: Where its samples lie along the readout.
        dwell: The time between its samples in microseconds, or 0 if that is unknown.
        number: Its place in the order in which the lines of the scan arrived.
        shot: The number of its shot: the lines that share navigators, or correction echoes.
        segment: Its counter segment, which in a spin-echo train tells the echoes apart.
    """

    z: int
    y: int
    average: int
    is_flagged: bool
    echo: Echo
    dwell: float
    number: int
    shot: int
    segment: int = 0


class Specimen(NamedTuple):
    """A line that is kept with its raw samples.

    Cropping an oversampled readout discards the margins beside the image. They hold pure noise, so
    some lines are kept whole to estimate the noise from, or to check a prescan against.

    Attributes:
        line: Its record.
        samples: (coil, sample), in ascending frequency.
    """

    line: Line
    samples: Complexes


def segments_of(run: Block) -> list[int]:
    """Return the counter segment of each line of a run."""
    heads = np.frombuffer(run.heads, acquisition_header_dtype)
    segments: list[int] = heads["idx"]["segment"].tolist()
    return segments


def counters_of(records: Sequence[Line]) -> Ints:
    """Return the (z, y) counters of lines, (line, 2)."""
    return np.array([[line.z for line in records], [line.y for line in records]], int).T.copy()
