"""Pair the lines of a scan with the readouts of its sequence, and rewrite their headers."""

from collections.abc import Iterator
from itertools import chain

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Ints
from exact_grappa.formats.raw.pulseq.layout import Layout
from exact_grappa.formats.raw.pulseq.readouts import Readouts
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, HeadRecords, ScanMessage, as_block, block_rows, line_count

_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
"""The scanner plays the sequence's x, y and z gradients along these."""
KY_CENTRE, _KZ_CENTRE = 5, 6
"""The user counters in which Siemens' lines state the centre of k-space, if they have labels."""
_MOST_HELD_LINES = 4096
"""How far to look for the first line of a second slice. The lines before it wait in memory."""


class Matcher:
    """Pairs the lines of a scan with the readouts of its sequence, in the order of time.

    Lines that the scanner flagged as noise are no readouts of the sequence, unless it labels some
    NOISE. Even those may be missing, where the reader gives the noise of an adjustment instead.

    Attributes:
        expected: The indices of the readouts that the scan must have.
    """

    def __init__(
        self,
        readouts: Readouts,
        layout: Layout,
        is_siemens: bool,
        name: str,
        first: ismrmrd.AcquisitionHeader | None,
        opens_with_noise: bool,
    ) -> None:
        """`name` is for errors, and `first` is the first line that is not flagged as noise."""
        self._readouts, self._layout, self._is_siemens, self._name = (
            readouts,
            layout,
            is_siemens,
            name,
        )
        self._measurement = first.measurement_uid if first else None
        self._samples, self._dwell_us = readouts.samples, 1e6 * readouts.dwell
        self._is_labelled_noise = readouts.flag("NOISE")
        self.expected = np.flatnonzero(~(self._is_labelled_noise & opens_with_noise))

    def count_mismatch(self, count: int) -> str:
        """Say that the scan has another number of readouts than the sequence."""
        cause = "it is another scan's sequence, or the scan was cut short"
        if count > len(self.expected):
            cause = "it is another scan's sequence, or the scanner ran it more than once"
        return f"it has {len(self.expected):,} readouts, but the scan has {count:,}; {cause}"

    def placed(self, messages: Iterator[ScanMessage]) -> Iterator[ScanMessage]:
        """Yield the scan's messages, with new headers for the sequence's readouts."""
        messages, scanner_placed_slices = self._look_at_positions(messages)
        moves_slices = self._layout.steps[0] == 0 and not scanner_placed_slices
        done = 0
        for message in messages:
            block = as_block(message)
            if not isinstance(block, Block):
                yield message
                continue
            rows = self.expected[done : done + len(block)]
            is_expected_noise = len(rows) == len(block) and self._is_labelled_noise[rows].all()
            if block.head().flags & flags.NOISE and not is_expected_noise:
                yield self._with_noise_dwell(block)
                continue
            done += len(block)
            if done > len(self.expected):
                done += sum(map(line_count, messages))
                break
            heads = self._heads(block.records(), rows, moves_slices).tobytes()
            data, phase = block.data, self._layout.added_phase[rows]
            if phase.any():
                data = data * np.exp(1j * phase).astype(np.complex64)[:, None, None]
            placed = Block(heads, data, block.traj[..., :0])
            yield from (placed[part] for part in block_rows(heads))
        if done != len(self.expected):
            raise ExactGrappaError(f"{self._name}: {self.count_mismatch(done)}")

    def _look_at_positions(
        self, messages: Iterator[ScanMessage]
    ) -> tuple[Iterator[ScanMessage], bool]:
        """Return all the messages, and whether the scanner gave each slice its own position.

        Siemens' interpreter can do so if the sequence lists and labels its slices. The lines show
        whether it did, once they reach a second slice.
        """
        if "SlicePositions" not in self._readouts.definitions or "SLC" not in self._readouts.labels:
            return messages, False
        slices = self._layout.counters["slice"][self._layout.rows]
        second = self._layout.rows[slices != slices[0]]
        if not len(second) or second[0] > _MOST_HELD_LINES:
            return messages, self._is_siemens
        held, positions = [], []
        for message in messages:
            held.append(message)
            block = as_block(message)
            if isinstance(block, Block):
                positions += block.records()["position"][~block.flagged(flags.NOISE)].tolist()
            if len(positions) > second[0]:
                break
        return chain(held, messages), any(position != positions[0] for position in positions)

    def _with_noise_dwell(self, block: Block) -> Block:
        """Give the sequence's own noise lines their dwell time, which a .dat file lacks."""
        heads = block.records().copy()
        alike = self._is_labelled_noise & (self._samples == heads["number_of_samples"][0])
        if alike.any():
            is_own = heads["measurement_uid"] == self._measurement
            heads["sample_time_us"][is_own] = self._dwell_us[alike][0]
        return Block(heads.tobytes(), block.data, block.traj)

    def _heads(self, stored: HeadRecords, rows: Ints, moves_slices: bool) -> HeadRecords:
        layout, samples = self._layout, self._samples[rows]
        differs = stored["number_of_samples"] != samples
        if differs.any():
            raise ExactGrappaError(
                f"{self._name}: its readout {rows[differs][0] + 1:,} has {samples[differs][0]} "
                f"samples, but the scan's has {stored['number_of_samples'][differs][0]}; it is "
                "another scan's sequence, or the scan's readouts were resampled or split"
            )
        heads = stored.copy()
        heads["flags"] = layout.flags[rows]
        heads["sample_time_us"] = self._dwell_us[rows]
        heads["trajectory_dimensions"] = heads["encoding_space_ref"] = 0
        heads["idx"] = np.zeros((), acquisition_header_dtype["idx"])
        for name, values in layout.counters.items():
            heads["idx"][name] = values[rows]
        heads["center_sample"] = centre = layout.centre[rows]
        if self._is_siemens:
            heads["idx"]["user"][:, [_KZ_CENTRE, KY_CENTRE]] = [
                axis.size // 2 for axis in layout.phase_axes
            ]
        else:  # Only Siemens counts the centre of a reversed line after its flip.
            is_reversed = layout.flags[rows] & flags.REVERSE
            heads["center_sample"] = np.where(is_reversed, samples - 1 - centre, centre)

        directions = layout.directions @ np.stack([stored[name] for name in _DIRECTIONS], axis=1)
        for index, name in enumerate(_DIRECTIONS):
            heads[name] = directions[:, index]
        if moves_slices:
            millimetres = 1000 * self._readouts.slice_offset[rows] @ layout.directions[2]
            heads["position"] += millimetres[:, None] * directions[:, 2]
        return heads
