"""The order of a simulated scan's lines, with their counters and flags.

The lines are planned in batches, which hold no samples. `simulation.py` computes the samples of one
batch at a time, and the batch then labels them as ISMRMRD acquisitions.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, phasors
from exact_grappa.mrd import flags
from exact_grappa.tools.simulate.epi import NAVIGATORS, reversed_echoes
from exact_grappa.tools.simulate.protocol import DWELL_US, SimulatedProtocol

_NAVIGATOR_FLAGS = flags.bit(
    ismrmrd.ACQ_IS_PHASECORR_DATA, ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA
)
"""The flags that a navigator has in a converted Siemens scan."""
_MOST_BATCH_LINES = 256
"""The most lines in a batch that is not an EPI shot. More would take more memory, and fewer would
take more calls to NumPy."""


@dataclass(frozen=True)
class LineBatch:
    """Consecutive lines of the same slices: one shot of EPI, or any number of other lines.

    Attributes:
        slices: The counters of the slices that are excited together, (slice,). The lines carry the
            counter and the position of the first.
        positions: The z and y counters of each line, (line, 2).
        flags: The ISMRMRD flags of each line, (line,).
        blips: The CAIPI phase factor of each slice on each line, (slice, line).
        is_shot: Whether the lines are an echo train, which starts with its navigators.
        encoding: The index of the lines' encoding in the header.
        repetition: The lines' repetition counter.
    """

    slices: Ints
    positions: Ints
    flags: Ints
    blips: Complexes
    is_shot: bool
    encoding: int = 0
    repetition: int = 0

    def acquisitions(self, samples: Complexes, height_mm: float) -> Iterator[ismrmrd.Acquisition]:
        """Yield the batch's lines as acquisitions.

        Args:
            samples: The data of the lines, (line, coil, sample).
            height_mm: The position along z that the lines state.
        """
        for row, (line, (z, y)) in enumerate(zip(samples, self.positions, strict=True)):
            line_flags = int(self.flags[row])
            acquisition = ismrmrd.Acquisition.from_array(
                line,
                flags=line_flags,
                center_sample=line.shape[1] // 2,
                encoding_space_ref=self.encoding,
                sample_time_us=DWELL_US,
                position=(0, 0, height_mm),
                read_dir=(1, 0, 0),
                phase_dir=(0, 1, 0),
                slice_dir=(0, 0, 1),
            )
            counters = acquisition.idx
            counters.kspace_encode_step_2 = z
            counters.kspace_encode_step_1 = y
            counters.slice = self.slices[0]
            counters.repetition = self.repetition
            # Siemens' EPI puts the reversed echoes in segment 1. Its last navigator has the
            # direction of the first, and counts as a second average.
            counters.segment = 1 if line_flags & flags.REVERSE else 0
            counters.average = 1 if self.is_shot and row == NAVIGATORS - 1 else 0
            yield acquisition


def calibration_batches(scan: SimulatedProtocol) -> Iterator[LineBatch]:
    """Yield the lines of a separate ACS, slice by slice, or nothing if the ACS is embedded.

    With multiband, these lines are the single-band references.
    """
    if scan.embedded:
        return
    shots = None
    if scan.epi and not scan.has_flash_calibration:
        # The ACS skips no lines, so it needs more shots to cross k-space as fast as the scan does.
        _, step_y = scan.sampling.steps
        shots = scan.epi.shots * step_y
    is_flagged = scan.multiband is None or scan.multiband.flagged_references
    is_shifted = scan.multiband is not None and scan.multiband.shifted_references
    flag_map = np.full(scan.acs.shape, flags.CALIBRATION_ONLY if is_flagged else 0)

    for slice_counter in range(scan.slices):
        if is_shifted:
            _, place_in_group = np.nonzero(scan.groups == slice_counter)
        else:
            place_in_group = np.array([0])  # The lowest slice of a group has no shift.
        for positions, line_flags in _split_into_batches(scan.acs, flag_map, shots):
            yield LineBatch(
                slices=np.array([slice_counter]),
                positions=positions,
                flags=line_flags,
                blips=_blips(scan, place_in_group, positions),
                is_shot=shots is not None,
                encoding=scan.calibration_encoding,
            )


def imaging_batches(scan: SimulatedProtocol, repetition: int) -> list[LineBatch]:
    """Return the lines of one repetition, slice by slice. The first includes an embedded ACS."""
    pattern = scan.sampling.mask
    acs = scan.acs if scan.embedded and repetition == 0 else np.zeros_like(pattern)
    acs_flags = np.where(pattern, flags.CALIBRATION_AND_IMAGING, flags.CALIBRATION_ONLY)
    flag_map = np.where(acs, acs_flags, 0)
    shots = scan.epi.shots if scan.epi else None

    batches = []
    for group in scan.groups:
        for positions, line_flags in _split_into_batches(pattern | acs, flag_map, shots):
            batch = LineBatch(
                slices=group,
                positions=positions,
                flags=line_flags,
                blips=_blips(scan, np.arange(len(group)), positions),
                is_shot=shots is not None,
                repetition=repetition,
            )
            batches.append(batch)
        _flag_last_line(batches, ismrmrd.ACQ_LAST_IN_SLICE)
    _flag_last_line(batches, ismrmrd.ACQ_LAST_IN_REPETITION)
    return batches


def _flag_last_line(batches: list[LineBatch], flag: int) -> None:
    if batches:
        batches[-1].flags[-1] |= flags.bit(flag)


def _split_into_batches(
    mask: Bools, flag_map: Ints, shots: int | None
) -> Iterator[tuple[Ints, Ints]]:
    """Yield the (line, 2) positions and the (line,) flags of each batch of one slice or group.

    Args:
        mask: The lines to acquire, (z, y).
        flag_map: The flags of each line, (z, y).
        shots: The EPI shots of each partition, or None if the lines are not EPI.
    """
    if shots is not None:
        for positions in _shot_positions(mask, shots):
            z, y = positions.T
            line_flags = flag_map[z, y]
            line_flags[reversed_echoes(len(positions))] |= flags.REVERSE
            line_flags[:NAVIGATORS] |= _NAVIGATOR_FLAGS
            yield positions, line_flags
    elif mask.any():
        batch_count = mask.sum() // _MOST_BATCH_LINES + 1
        for positions in np.array_split(np.argwhere(mask), batch_count):
            z, y = positions.T
            yield positions, flag_map[z, y]


def _shot_positions(mask: Bools, shots: int) -> Iterator[Ints]:
    """Yield the (echo, 2) positions of each partition's interleaved shots, navigators first."""
    centre = np.array(mask.shape) // 2
    navigators = np.tile(centre, (NAVIGATORS, 1))
    positions = np.argwhere(mask)
    partitions = positions[:, 0]
    for partition in np.unique(partitions):
        lines = positions[partitions == partition]
        for shot in range(min(shots, len(lines))):
            yield np.concatenate([navigators, lines[shot::shots]])


def _blips(scan: SimulatedProtocol, places_in_group: Ints, positions: Ints) -> Complexes:
    """Return the CAIPI factor exp(2 pi i shift j n) of `Multiband`, (slice, line).

    j is a slice's place in its group, and n counts the acquired lines from the centre of ky.
    """
    _, size_y = scan.mask_shape
    _, step_y = scan.sampling.steps
    _, y = positions.T
    lines_from_centre = (y - size_y // 2) / step_y
    shift = scan.multiband.shift if scan.multiband else 0
    return phasors(shift * places_in_group, lines_from_centre).astype(np.complex64)
