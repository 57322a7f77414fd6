"""Recognise a Pulseq scan whose sequence sets no labels, and say that its lines have no places.

Labels are the commands of a .seq file that set a line's counters and flags. Without them, Siemens'
interpreter counts the readouts in the ky counter, and states no centre of k-space. Such a scan
looks like an ordinary one, whatever its trajectory was. Its image is right only if the sequence
happened to step through the protocol's matrix, one line after the other.

A scan that was read with its sequence, by formats/raw/pulseq/, states its centre and passes.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from exact_grappa.assembly.relabelling.rules import is_imaging
from exact_grappa.common.diagnostics import Diagnostic, Report, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, HeadRecords
from exact_grappa.mrd.header import ScanHeader

_NO_LABELS = (
    "the lines of this Pulseq scan carry no labels: they are only counted, and their places in "
    "k-space are only in the sequence's .seq file"
)
_REMEDY = "name that file with --seq, or, for a server, first write the scan with `convert --seq`"
_LABELLED_COUNTERS = (
    "kspace_encode_step_2",
    "slice",
    "contrast",
    "phase",
    "set",
    "segment",
    "user",
)
"""The counters that stay 0 without labels. `user` has the centre of k-space among others."""
_ECHO_TRAIN_TICKS = 1.5
"""Readouts that follow each other faster than this, in Siemens' ticks of 2.5 ms, may be an EPI echo
train, whose echoes are 0.5 to 2 ms apart. A gradient echo seldom has a TR below 4 ms."""
_CENTRAL_SHARE = 0.6
"""In the order of ky, the middle eighth of the lines has most of the energy. It has an eighth if
all cross the centre of k-space, as spokes do, and at most a half if they make several images."""


class PulseqWatch:
    """Follows a Pulseq scan until its lines show whether they have labels."""

    def __init__(self, header: ScanHeader, report: Report) -> None:
        self._header, self._report = header, report
        self._is_settled = False
        self._energies: list[float] = []
        self._time_stamps: list[int] = []
        """These two have a value for each line so far."""
        self._has_protocols_readout = True

    def watch(self, messages: Iterable[object]) -> Iterator[object]:
        """Pass on the messages of a scan, whose lines must be in blocks.

        Raises:
            ExactGrappaError: Lines without labels count past the protocol's matrix.
        """
        for message in messages:
            if not self._is_settled and isinstance(message, Block):
                self._add(message)
            yield message
        self.settle()

    def settle(self) -> None:
        """Report the scan, if its lines so far have no labels. It is reported at most once."""
        if not self._is_settled and self._energies:
            self._report(self._diagnostic())
        self._is_settled = True

    @property
    def _matrix(self) -> tuple[int, ...]:
        return self._header.encodings[0].encoded.matrix

    def _add(self, block: Block) -> None:
        heads = block.records()
        if block.flagged(flags.ANY_CALIBRATION | flags.REVERSE).any():
            self._is_settled = True
            return
        for row in np.flatnonzero(is_imaging(heads)):
            counters = heads["idx"][row]
            ky = counters["kspace_encode_step_1"]
            if any(counters[name].any() for name in _LABELLED_COUNTERS):
                self._is_settled = True
            elif ky == len(self._energies):
                self._add_counted_line(heads[row], block.data[row])
            elif ky == 0 and len(self._energies) > 1:  # The sequence is run again.
                self.settle()
            else:
                self._is_settled = True
            if self._is_settled:
                return

    def _add_counted_line(self, head: HeadRecords, samples: Complexes) -> None:
        _, lines, columns = self._matrix
        if len(self._energies) == lines:
            self._is_settled = True
            raise ExactGrappaError(
                f"{_NO_LABELS}. There are more of them than the {lines} lines of the scanner's "
                f"protocol; {_REMEDY}"
            )
        self._has_protocols_readout &= samples.shape[1] == columns
        self._energies.append(float(np.square(np.abs(samples.astype(complex))).sum()))
        self._time_stamps.append(int(head["acquisition_time_stamp"]))

    def _diagnostic(self) -> Diagnostic:
        if self._looks_like_plain_image():
            text = (
                f"{_NO_LABELS}. They fill the protocol's matrix and peak at its centre, so they "
                "are taken in the order of ky; the field of view and directions are the "
                "protocol's. To take them from the sequence, name its file with --seq"
            )
            return note("pulseq-in-order", text)
        text = (
            f"{_NO_LABELS}. Unless they are the lines of one Cartesian image, in the order of ky "
            f"and all read in one direction, the image and the maps are wrong; {_REMEDY}"
        )
        return warning("pulseq-unlabelled", text)

    def _looks_like_plain_image(self) -> bool:
        count = len(self._energies)
        fills_matrix = count == self._matrix[1] and self._has_protocols_readout
        if count < 2 or not fills_matrix:
            return False
        # Most lines of an echo train follow at once, however long the pauses between trains are.
        intervals = np.sort(np.diff(self._time_stamps))
        if intervals[: (3 * count) // 4].mean() < _ECHO_TRAIN_TICKS:
            return False
        from_centre = np.abs(np.arange(count) - count // 2)
        energies = np.array(self._energies)
        peaks_at_centre = from_centre[energies.argmax()] <= 1
        central_energy = energies[from_centre <= max(1, count // 16)].sum()
        return bool(peaks_at_centre and central_energy > _CENTRAL_SHARE * energies.sum())
