"""The order of a simulated scan's lines, with their counters and flags."""

from collections.abc import Iterator
from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, phasors
from exact_grappa.mrd import flags
from exact_grappa.tools.simulate.epi import NAVIGATORS, reversed_echoes
from exact_grappa.tools.simulate.protocol import DWELL_US, SimulatedProtocol

_NAVIGATOR = flags.bit(
    ismrmrd.ACQ_IS_PHASECORR_DATA, ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA
)
_RUN_LINES = 256


@dataclass(frozen=True)
class LineBatch:
    """Consecutive lines of the same slices: a shot of EPI, or any number of other lines."""

    slices: Ints
    """The counters of those excited. The lines carry the first one's, and its position."""
    positions: Ints
    """(line, 2): z and y."""
    flags: Ints
    """(line,)."""
    blips: Complexes
    """The phase of each slice on each line, (slice, line)."""
    is_shot: bool
    space: int = 0
    repetition: int = 0

    def acquisitions(self, samples: Complexes, height: float) -> Iterator[ismrmrd.Acquisition]:
        """Yield (line, coil, sample) as the run's lines, at a position along z."""
        for row, (line, (z, y)) in enumerate(zip(samples, self.positions, strict=True)):
            bits = int(self.flags[row])
            acquisition = ismrmrd.Acquisition.from_array(
                line,
                flags=bits,
                center_sample=line.shape[1] // 2,
                encoding_space_ref=self.space,
                sample_time_us=DWELL_US,
                position=(0, 0, height),
                read_dir=(1, 0, 0),
                phase_dir=(0, 1, 0),
                slice_dir=(0, 0, 1),
            )
            index = acquisition.idx
            index.kspace_encode_step_2, index.kspace_encode_step_1 = z, y
            index.slice, index.repetition = self.slices[0], self.repetition
            index.segment = bool(bits & flags.REVERSE)
            index.average = self.is_shot and row == NAVIGATORS - 1
            yield acquisition


def _shots(mask: Bools, shots: int) -> Iterator[Ints]:
    """Yield the (echo, 2) positions of each partition's interleaved shots, navigators first."""
    navigators = np.tile(np.array(mask.shape) // 2, (NAVIGATORS, 1))
    positions = np.argwhere(mask)
    for z in np.unique(positions[:, 0]):
        lines = positions[positions[:, 0] == z]
        for shot in range(min(shots, len(lines))):
            yield np.concatenate([navigators, lines[shot::shots]])


def _split(mask: Bools, bits: Ints, shots: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield the positions and flags of each run, given (z, y) flags. 0 shots is not EPI."""
    if shots:
        for positions in _shots(mask, shots):
            own = bits[tuple(positions.T)] | flags.REVERSE * reversed_echoes(len(positions))
            own[:NAVIGATORS] |= _NAVIGATOR
            yield positions, own
    elif mask.any():
        for positions in np.array_split(np.argwhere(mask), mask.sum() // _RUN_LINES + 1):
            yield positions, bits[tuple(positions.T)]


def _blips(scan: SimulatedProtocol, places: Ints, positions: Ints) -> Complexes:
    """Return the CAIPI phase of the slices at these places in their group, (slice, line)."""
    from_centre = (positions[:, 1] - scan.shape[1] // 2) / scan.sampling.steps[1]
    shift = scan.multiband.shift if scan.multiband else 0
    return phasors(shift * places, from_centre).astype(np.complex64)


def calibration_batches(scan: SimulatedProtocol) -> Iterator[LineBatch]:
    """Yield a separate ACS, slice by slice. With multiband, it is the single-band references."""
    if scan.embedded:
        return
    epi, multiband = scan.epi, scan.multiband
    flash = bool(epi and epi.flash)
    # As many more shots as the scan skips lines, so that both cross k-space at the same speed.
    shots = epi.shots * scan.sampling.steps[1] if epi and not flash else 0
    flagged = not multiband or multiband.flagged_references
    shifted = bool(multiband and multiband.shifted_references)
    bits = np.full(scan.acs.shape, flags.CALIBRATION_ONLY * flagged)
    for counter in range(scan.slices):
        _, place = np.nonzero(scan.groups == counter)
        for positions, own in _split(scan.acs, bits, shots):
            blips = _blips(scan, place * shifted, positions)
            yield LineBatch(np.array([counter]), positions, own, blips, shots > 0, space=int(flash))


def imaging_batches(scan: SimulatedProtocol, repetition: int) -> list[LineBatch]:
    """Return one repetition."""
    pattern, shots = scan.sampling.mask, scan.epi.shots if scan.epi else 0
    acs = scan.acs & (scan.embedded and repetition == 0)
    bits = np.where(pattern, flags.CALIBRATION_AND_IMAGING, flags.CALIBRATION_ONLY) * acs
    runs = []
    for group in scan.groups:
        for positions, own in _split(pattern | acs, bits, shots):
            blips = _blips(scan, np.arange(len(group)), positions)
            runs.append(LineBatch(group, positions, own, blips, shots > 0, repetition=repetition))
        if runs:
            runs[-1].flags[-1] |= flags.bit(ismrmrd.ACQ_LAST_IN_SLICE)
    if runs:
        runs[-1].flags[-1] |= flags.bit(ismrmrd.ACQ_LAST_IN_REPETITION)
    return runs
