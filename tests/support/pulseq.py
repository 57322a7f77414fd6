"""Write small sequences with pypulseq, and simulate their signal from pypulseq's own k-space."""

import warnings
from dataclasses import dataclass, field

import ismrmrd
import numpy as np
import pypulseq as pp

from exact_grappa.formats.raw.header_xml import elements, encoding, header_xml
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.mrd.header import Space

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=400, slew_unit="T/m/s")
SIZE, FOV, COILS, DWELL = 16, 0.2, 4, 2e-5
DIRECTIONS = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


class Writer:
    """Builds a sequence, shot by shot. k is in steps of 1 / FOV along (x, y, z).

    Attributes:
        gains: For each readout, the factor on the object's signal, which tells the images apart.
    """

    def __init__(self, fov=(FOV, FOV, FOV), axes="xyz"):
        self.sequence, self.axes, self.gains = pp.Sequence(SYSTEM), axes, []
        self.k = np.zeros(3)
        if fov:
            self.sequence.set_definition("FOV", list(fov))

    def excite(self, position=0, phase=0):
        rf, gz, rephaser = pp.make_sinc_pulse(
            0.5, duration=4e-4, slice_thickness=0.01, system=SYSTEM, return_gz=True,
            phase_offset=phase, use="excitation",
        )  # fmt: skip
        gz.channel = rephaser.channel = self.axes[2]
        rf.freq_offset = gz.amplitude * position
        self.sequence.add_block(rf, gz)
        self.sequence.add_block(rephaser)
        self.k = np.zeros(3)

    def refocus(self):
        pulse = pp.make_block_pulse(np.pi, duration=2e-4, system=SYSTEM, use="refocusing")
        self.sequence.add_block(pulse)
        self.k = -self.k

    def move_to(self, k):
        moves = [
            pp.make_trapezoid(axis, area=steps / FOV, duration=3e-4, system=SYSTEM)
            for axis, steps in zip(self.axes, k - self.k, strict=True)
            if abs(steps) > 1e-9
        ]
        if moves:
            self.sequence.add_block(*moves)
        self.k = np.array(k, float)

    def adc(self, *events, samples=2 * SIZE, delay=0, gain=1, **labels):
        marks = [pp.make_label(name, "SET", int(value)) for name, value in labels.items()]
        self.sequence.add_block(pp.make_adc(samples, dwell=DWELL, delay=delay), *events, *marks)
        self.gains.append(gain)

    def line(self, y, z=0, sign=1, ramps=False, missing=0, **options):
        """Read a twofold oversampled line. An asymmetric echo has its first samples `missing`."""
        samples = 2 * SIZE - missing
        if ramps:
            times, delay = {"rise_time": 1.2e-4, "flat_time": samples * DWELL - 2.4e-4}, 0
            amplitude = SIZE / FOV / (samples * DWELL - 1.2e-4)
        else:
            times, delay = {"rise_time": 4e-5, "flat_time": samples * DWELL}, 4e-5
            amplitude = 0.5 / FOV / DWELL
        lobe = pp.make_trapezoid(self.axes[0], amplitude=sign * amplitude, system=SYSTEM, **times)
        self.move_to([-lobe.area * FOV / 2 + sign * missing / 4, y, z])
        self.adc(lobe, samples=samples, delay=delay, **options)
        self.k[0] += lobe.area * FOV

    def write(self, path, version_1_4=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.sequence.write(str(path), check_timing=False, v141_compat=version_1_4)
        return path


def gradient_echo(lines=range(-8, 8), partitions=(0,), writer=None, **options):
    writer = writer or Writer()
    for z in partitions:
        for y in lines:
            writer.excite()
            writer.line(y, z, **options)
    return writer


def accelerated(step=2, acs=4, size=SIZE):
    """Return the places of a lattice with an embedded ACS of twice `acs` lines."""
    return [y for y in range(-size // 2, size // 2) if y % step == 0 or -acs <= y < acs]


def coil_images(depth=1):
    """Return the (coil, z, y, x) truth: a smooth object with no symmetry, in smooth coils."""
    z, y, x = np.meshgrid(
        *((np.arange(n) - n // 2) / n for n in (depth, SIZE, SIZE)), indexing="ij"
    )
    body = np.exp(-((x - 0.08) ** 2 + (y + 0.06) ** 2 + (z - 0.1) ** 2) / 0.025)
    body += 0.6 * np.exp(-((x + 0.15) ** 2 + (y - 0.12) ** 2 + z**2) / 0.015)
    harmonics = [(0, 0), (1, 0), (0, 1), (1, 1)] if depth > 1 else [(n, 0) for n in (-1, 0, 1, 2)]
    return np.array([body * np.exp(2j * np.pi * (a * y + b * z)) for a, b in harmonics])


def truth(depth=1):
    return np.linalg.norm(coil_images(depth), axis=0)


@dataclass
class Simulated:
    """A scan as an interpreter stores it: counted readouts, under a default protocol."""

    writer: Writer
    depth: int = 1
    siemens: bool = True
    noise: float = 1e-4
    lines: list = field(init=False)

    def __post_init__(self):
        sequence, images = self.writer.sequence, coil_images(self.depth)
        k = sequence.calculate_kspace()[0][["xyz".index(axis) for axis in self.writer.axes]] * FOV
        x, y, z = (
            np.exp(-2j * np.pi * np.outer(along, np.arange(n) - n // 2) / n)
            for along, n in zip(k, images.shape[:0:-1], strict=True)
        )
        signal = np.einsum("czyx,sx,sy,sz->cs", images, x, y, z, optimize=True)
        blocks = map(sequence.get_block, sequence.block_events)
        ends = np.cumsum([block.adc.num_samples for block in blocks if block.adc])
        rng, self.lines = np.random.default_rng(0), []
        for number, samples in enumerate(np.split(signal, ends[:-1], axis=1)):
            samples = self.writer.gains[number] * samples
            samples += self.noise * (rng.standard_normal((*samples.shape, 2)) @ [1, 1j])
            samples = samples.conj() if self.siemens else samples
            line = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), **DIRECTIONS)
            line.idx.kspace_encode_step_1, line.sample_time_us = number, 7
            self.lines.append(line)

    def write(self, path):
        default = Space((1, 64, 64), (5, 300, 300))
        sections = {
            "measurementInformation": {"patientPosition": "HFS", "protocolName": "pulseq"},
            "acquisitionSystemInformation": {
                "systemVendor": "SIEMENS" if self.siemens else "Other"
            },
            "experimentalConditions": {"H1resonanceFrequency_Hz": 123_000_000},
            "encoding": encoding(default, default, {}),
        }
        with scan_writer(path, header_xml(elements(sections))) as append:
            for line in self.lines:
                append(line)
        return path


def files(folder, writer, version_1_4=False, **options):
    """Write a sequence and its simulated scan, and return the scan's path and the sequence's."""
    sequence = writer.write(folder / "sequence.seq", version_1_4)
    return Simulated(writer, **options).write(folder / "scan.h5"), sequence
