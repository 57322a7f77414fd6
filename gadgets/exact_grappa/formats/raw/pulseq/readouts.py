"""Play the blocks of a sequence, and list its readouts with their k and their labels.

pypulseq's `calculate_kspace` gives the same k. But it unpacks every block several times and keeps
every sample, which takes most of a gigabyte for a 3D scan. Here each event is unpacked once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.formats.raw.pulseq.events import NO_GRADIENT, Course, Gradient, Pulse
from exact_grappa.formats.raw.pulseq.seq_file import damaged

_RF, _GX, _GY, _GZ, _ADC, _EXTENSIONS = range(1, 7)
"""The columns of pypulseq's table of blocks. Each holds the ID of an event, or 0."""
_LARGEST_EXCITATION = 91
"""In degrees. Where a file does not state the use of a pulse, a larger one is taken to refocus. So
is an inversion or a fat saturation, which does no harm, since an excitation follows it."""
_MOST_SAMPLES = 2**17
"""Far more than a line has, so that a long spiral is still refused by its name."""
_LARGEST_VALUE = 1e9
"""No time in seconds, k in cycles per metre or label comes near this. More is damage."""


@dataclass(frozen=True)
class Readouts:
    """The readouts of a sequence in the order of time. Vectors are along its x, y and z axes.

    Attributes:
        courses: The different timings and gradients that readouts have.
        course: The index of each readout's course, (readout,).
        k_start: k at the start of its block, in cycles per metre, (readout, 3).
        shot: The number of its excitation, or -1 before the first, (readout,).
        time: The seconds from that excitation to the start of its block, (readout,).
        slice_offset: The position that the excitation selects, in metres, (readout, 3).
        phase_lag: The excitation's phase less the receiver's, in radians, (readout,). It is 0
            after a refocusing pulse.
        labels: The values of each label that the sequence sets, (readout,).
        definitions: The file's section of that name.
    """

    courses: list[Course]
    course: Ints
    k_start: Reals
    shot: Ints
    time: Reals
    slice_offset: Reals
    phase_lag: Reals
    labels: dict[str, Ints]
    definitions: dict[str, Any]

    def __len__(self) -> int:
        return len(self.course)

    @property
    def samples(self) -> Ints:
        """The number of samples in each readout, (readout,)."""
        return np.array([course.samples for course in self.courses])[self.course]

    @property
    def dwell(self) -> Reals:
        """The dwell time of each readout in seconds, (readout,)."""
        return np.array([course.dwell for course in self.courses])[self.course]

    def flag(self, name: str) -> Bools:
        """Mark the readouts for which a label such as NAV is set, (readout,)."""
        return self.labels.get(name, np.zeros(len(self), int)) != 0

    def counter(self, name: str, rows: Ints) -> Ints | None:
        """Return a label such as LIN for some readouts, or None unless it tells them apart."""
        if name not in self.labels or np.ptp(self.labels[name][rows]) == 0:
            return None
        return self.labels[name][rows]

    def lengths(self, name: str, count: int) -> Reals | None:
        """Return a definition such as FOV in metres, if it consists of so many positive numbers."""
        value = np.atleast_1d(self.definitions.get(name, ""))
        if (
            value.dtype != float
            or len(value) != count
            or not ((value > 1e-6) & (value < 1e4)).all()
        ):
            return None
        return value / 1000 if value.max() > 2 else value  # Early sequences state millimetres.


def read_readouts(sequence: Any) -> Readouts:
    """List the readouts of a `pypulseq.Sequence`."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            readouts = _play(sequence)
    except ExactGrappaError:
        raise
    except Exception as error:  # pypulseq looks an event up only when its block is unpacked.
        cause = f"{type(error).__name__}: {quoted(error)}"
        raise damaged(f"a block names an event that is missing or malformed ({cause})") from error
    numbers = [readouts.k_start, readouts.time, readouts.slice_offset, readouts.phase_lag]
    if not all(
        np.all(np.abs(values) < _LARGEST_VALUE) for values in (*numbers, *readouts.labels.values())
    ):
        raise damaged("it holds impossible numbers")
    return readouts


def _unpacked(sequence: Any, table: Ints, column: int) -> Iterator[tuple[int, Any]]:
    """Yield each event ID in a column of the table of blocks, with a block that has that event."""
    block_ids = list(sequence.block_events)
    for event_id, row in zip(*np.unique(table[:, column], return_index=True), strict=True):
        if event_id:
            yield int(event_id), sequence.get_block(block_ids[row])


def _gradients(sequence: Any, table: Ints) -> dict[int, Gradient]:
    gradients = {0: NO_GRADIENT}
    for column, name in ((_GX, "gx"), (_GY, "gy"), (_GZ, "gz")):
        for event_id, block in _unpacked(sequence, table, column):
            gradient = gradients[event_id] = Gradient.of(getattr(block, name))
            is_in_order = (np.diff(gradient.times) >= 0).all()
            if not (is_in_order and (abs(gradient.areas) < _LARGEST_VALUE).all()):
                raise damaged("a gradient has impossible times or amplitudes")
    return gradients


def _pulses(sequence: Any, table: Ints) -> dict[int, Pulse]:
    """Return the pulses by their IDs, each with its stated or its likely use."""
    pulses = {key: Pulse.of(block.rf) for key, block in _unpacked(sequence, table, _RF)}
    smallest = min((pulse.flip for pulse in pulses.values()), default=0)
    states_excitation = any(pulse.use == "excitation" for pulse in pulses.values())
    largest = _LARGEST_EXCITATION if states_excitation else max(_LARGEST_EXCITATION, smallest + 1)
    for key, pulse in pulses.items():
        if pulse.use == "undefined":
            pulses[key] = pulse._replace(use="excitation" if pulse.flip < largest else "refocusing")
    return pulses


def _labels(sequence: Any, table: Ints) -> dict[str, Ints]:
    """Return the value of each label at each readout. A block sets labels, and then adds."""
    commands = {
        key: sorted(block.label.values(), key=lambda label: label.type == "labelinc")
        for key, block in _unpacked(sequence, table, _EXTENSIONS)
        if block.label
    }
    values = {label.label: 0 for labels in commands.values() for label in labels}
    history = []
    for adc, extensions in table[:, [_ADC, _EXTENSIONS]].tolist():
        for label in commands.get(extensions, ()):
            start = values[label.label] if label.type == "labelinc" else 0
            values[label.label] = start + int(label.value)
        if adc:
            history.append(list(values.values()))
    return dict(zip(values, np.array(history, int).T, strict=True))


def _course(adc: Any, gradients: tuple[Gradient, ...]) -> Course:
    if not (0 < adc.num_samples <= _MOST_SAMPLES and 0 < adc.dwell < 1 and 0 <= adc.delay < 1e3):
        raise damaged("a readout has an impossible length, dwell time or delay")
    return Course(adc.num_samples, adc.dwell, adc.delay, gradients)


def _play(sequence: Any) -> Readouts:
    table = np.array(list(sequence.block_events.values()), int)
    if not (len(table) and table[:, _ADC].any()):
        raise ExactGrappaError("it has no readouts")
    gradients, pulses = _gradients(sequence, table), _pulses(sequence, table)
    adcs = {key: block.adc for key, block in _unpacked(sequence, table, _ADC)}

    courses: dict[Course, int] = {}
    rows = []
    k: Reals = np.zeros(3)
    offset: Reals = np.zeros(3)
    shot, time, phase, is_refocused = -1, 0.0, 0.0, False
    for events, duration in zip(table.tolist(), sequence.block_durations.values(), strict=True):
        on_axes = tuple(gradients[key] for key in events[_GX : _GZ + 1])
        pulse = pulses[events[_RF]] if events[_RF] else None
        if pulse and pulse.use in ("excitation", "refocusing"):
            # From here on, k is what it would have been at the start of the block.
            centre = np.array(pulse.centre)
            until_centre = np.array([gradient.area_until(centre) for gradient in on_axes])
            is_refocused = pulse.use == "refocusing"
            if is_refocused:
                k = -k - 2 * until_centre
            else:
                k, shot, time, phase = -until_centre, shot + 1, -pulse.centre, pulse.phase
                selecting = np.array([gradient.at(centre) for gradient in on_axes])
                offset = pulse.frequency * selecting / (selecting @ selecting or 1)
        if events[_ADC]:
            adc = adcs[events[_ADC]]
            course = courses.setdefault(_course(adc, on_axes), len(courses))
            lag = 0 if is_refocused else phase - adc.phase_offset
            rows.append((course, k, shot, time, offset, lag))
        k = k + [gradient.areas[-1] for gradient in on_axes]
        time += duration
    course_of, k_start, shots, times, offsets, lags = map(np.array, zip(*rows, strict=True))
    labels, definitions = _labels(sequence, table), sequence.definitions
    return Readouts(
        list(courses), course_of, k_start, shots, times, offsets, lags, labels, definitions
    )
