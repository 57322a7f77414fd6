"""Small simultaneous multi-slice scans built by hand, and the impulse oracle for their slices."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import ismrmrd
import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.mrd.header import parse_header

from .online import Raw
from .oracle import CALIBRATION, exact_prescan, random_covariance
from .running import run
from .scans import (
    DWELL,
    NOISE,
    ONLY,
    STEP_Y,
    STEP_Z,
    Scan,
    bit,
    changed,
    fft,
    ifft,
    noise_like,
    tag,
)

_NAVIGATOR = bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
_DIRECTIONS = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


@cache
def _prescan(coils):
    return exact_prescan(random_covariance(coils), 150, DWELL)


@dataclass(frozen=True)
class Stack:
    """Slices through a lumpy body in a helmet of coils, numbered from the lowest."""

    size: tuple = (24, 12)
    """(y, x)."""
    slices: int = 6
    factor: int = 3
    shift: float = 1 / 3
    step: int = 1
    start: int = 0
    """Moves the lattice along y."""
    reference_lines: int = 16
    coils: int = 8
    signal: float = 3000
    held: bool = False
    """Whether the references hold the shift."""
    flagged: bool = True
    order: tuple | None = None
    """The slice that each counter names."""
    origin: str = "first"
    """Where the blips have no phase: the "first", "middle" or "last" slice, or the "isocentre"."""
    rewind: int = 0
    """The acquired line, counted from the centre, at which the sawtooth of kz begins."""
    field: float = 0
    """The phase in radians, and a change of contrast, that the slices have and references lack."""

    @cached_property
    def covariance(self):
        return random_covariance(self.coils)

    @cached_property
    def heights(self):
        return np.linspace(-0.6, 0.5, self.slices)

    @cached_property
    def kspace(self):
        """(slice, coil, y, x)."""
        z, y, x = np.ix_(self.heights, *((np.arange(n) - n // 2) / (n / 2) for n in self.size))
        body = (x**2 + (y - 0.2 * z) ** 2 + z**2 / 2 < 0.7) * np.exp(0.5j * x * y + 1j * z)
        body = body * (1 + 0.7 * (np.hypot(x - 0.4 * np.cos(7 * z), y - 0.4 * np.sin(7 * z)) < 0.3))
        images = []
        for coil in range(self.coils):
            c, turn = 1 - (2 * coil + 1) / self.coils, 2.4 * coil
            a, b = np.sqrt(1 - c * c) * np.array([np.cos(turn), np.sin(turn)])
            distance = (x - 1.3 * a) ** 2 + (y - 1.3 * b) ** 2 + (z - 1.3 * c) ** 2 + 0.2
            images.append(body * distance**-1.5 * np.exp(1j * (turn + x * b - y * a + z * c)))
        return self.signal * fft(np.stack(images, 1), (2, 3)) / np.sqrt(self.coils)

    @property
    def groups(self):
        return np.arange(self.slices).reshape(self.factor, -1).T

    @property
    def ky(self):
        return np.arange(self.size[0]) - self.size[0] // 2

    @property
    def mask(self):
        return (self.ky - self.start) % self.step == 0

    @property
    def central(self):
        return abs(self.ky + 0.5) < self.reference_lines / 2

    def blipped(self, slice_, member):
        counts = (self.ky - self.start) / self.step
        return self.kspace[slice_] * np.exp(2j * np.pi * self.shift * member * counts)[:, None]

    @cached_property
    def imaged(self):
        """The (slice, coil, y, x) k-space in the contrast of the collapsed lines."""
        z, y, x = np.ix_(self.heights, *((np.arange(n) - n // 2) / n for n in self.size))
        phase = np.cos(9 * z) * y + 3 * y * y - 4 * x * y + np.sin(5 * z) * x
        contrast = 1 + min(0.7, self.field / 8) * np.cos(7 * x + 5 * y + 4 * z)
        change = contrast * np.exp(1j * self.field * phase)
        return fft(ifft(self.kspace, (2, 3)) * change[:, None], (2, 3))

    def z_blips(self, group, member):
        """Return the (y, 1) phase factors of a sawtooth kz at the height of a member."""
        if self.origin == "first":
            counts = (self.ky - self.start) / self.step
            return np.exp(2j * np.pi * self.shift * member * counts)[:, None]
        heights = self.heights[list(group)]
        zero = {"middle": heights.mean(), "last": heights[-1], "isocentre": 0}[self.origin]
        period = Fraction(self.shift).limit_denominator(8).denominator
        level = ((self.ky - self.start) // self.step - self.rewind) % period - (period - 1) / 2
        kz = self.shift * level / (heights[1] - heights[0])
        return np.exp(2j * np.pi * kz * (heights[member] - zero))[:, None]

    def collapsed(self, group):
        return sum(self.imaged[at] * self.z_blips(group, j) for j, at in enumerate(group))

    def reference(self, slice_):
        member, group = divmod(slice_, len(self.groups))
        return self.kspace[slice_] * (self.z_blips(self.groups[group], member) if self.held else 1)

    def lines(self, kspace, mask, slice_, rng=None, **fields):
        """Return the (y,) `mask` of (coil, y, x) k-space, with a slice's counter and position."""
        if rng:
            kspace = kspace + noise_like(kspace.shape, self.covariance, rng)
        line = ismrmrd.Acquisition.from_array(
            kspace[:, 0].astype(np.complex64),
            center_sample=self.size[1] // 2,
            sample_time_us=DWELL,
            position=(1, 2, 100 * self.heights[slice_]),
            **_DIRECTIONS,
        )
        counter = self.order.index(slice_) if self.order else slice_
        return [
            changed(line, kspace[:, y], y=y, slice=counter, **fields) for y in mask.nonzero()[0]
        ]

    def references(self, rng=None):
        return [
            line
            for at in self.order or range(self.slices)
            for line in self.lines(
                self.reference(at), self.central, at, rng, flags=ONLY * self.flagged
            )
        ]

    def volume(self, rng=None, groups=None, **fields):
        """Return the collapsed lines of one repetition."""
        return [
            line
            for group in (self.groups if groups is None else groups)
            for line in self.lines(self.collapsed(group), self.mask, group[0], rng, **fields)
        ]

    def scan(self, lines=None, **header):
        """Return a scan of these lines, or of one repetition. None leaves a `header` value out."""
        rng, (y, x) = np.random.default_rng(0), self.size
        stated = {"deltaKz": self.shift, "multiband_factor": self.factor} | header
        block = tag(
            "multiband", "".join(tag(*each) for each in stated.items() if each[1] is not None)
        )
        return Scan(
            *([1, y, x], [4.0, 4.0 * y, 4.0 * x]) * 2,
            {STEP_Z: (0, 0, 0), STEP_Y: (0, y - 1, y // 2)},
            (1, self.step),
            lines or self.references(rng) + self.volume(rng),
            list(_prescan(self.coils)),
            self.covariance,
            "separate",
            edits=[lambda raw: raw.replace(b"</parallelI", f"{block}</parallelI".encode())],
        )

    def write(self, path, lines=None):
        """Write the scan, far faster than the ismrmrd package does."""
        scan = self.scan(lines)
        return Raw(scan.xml(), scan.acquisitions()).write(path)

    def single_band(self):
        """Return the fully sampled scan of each slice alone, with the same references."""
        whole = np.ones(self.size[0], bool)
        alone = [a for at in range(self.slices) for a in self.lines(self.kspace[at], whole, at)]
        references = self.references(np.random.default_rng(0))
        return self.scan(references + alone, multiband_factor=None)


def slices_and_diagnostics(scan, **settings):
    """Return each slice of a scan as it is about to be fitted, and the warnings and notes."""
    context = Context(parse_header(scan.xml()), settings)
    slices = list(ScanPath(context).chosen_volumes(scan.acquisitions()))
    return slices, context.diagnostics


def codes(diagnostics):
    return [diagnostic.code for diagnostic in diagnostics]


def worst_error(stack, output):
    """Return the worst slice's relative distance from its true root sum of squares."""
    truths = np.linalg.norm(ifft(stack.imaged, (2, 3)), axis=1)
    errors = (output.volumes(1)[:, 0] - truths) * (truths > 1e-6 * truths.max())
    return (np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(truths, axis=(1, 2))).max()


def impulse_noise(xml, scan, covariance, every_sample=False, **settings):
    """Return the chain's output for one group of slices, and the noise that impulses give in each.

    Each impulse is a further repetition. Its navigators, and so its corrections, are the scan's.
    Unless `every_sample` gets one, a line's central sample stands for all.
    """
    volume = [line for line in scan if not line.flags & (CALIBRATION | NOISE)]
    count, directions = volume[0].number_of_samples, np.linalg.cholesky(covariance).T
    impulses = [
        (line, sample, direction)
        for line in volume
        if not line.flags & _NAVIGATOR
        for sample in (range(count) if every_sample else [count // 2])
        for direction in directions
    ]

    def acquisitions():
        yield from scan
        for repetition, (hit, sample, direction) in enumerate(impulses, 1):
            for line in volume:
                copy = ismrmrd.Acquisition(bytes(line._head))
                copy.idx.repetition = repetition
                if line.flags & _NAVIGATOR:
                    copy.data[:] = line.data
                elif line is hit:
                    copy.data[:, sample] = direction
                yield copy

    output = run(xml, acquisitions(), **{**settings, "image": "complex"})
    images = output.volumes(1).astype(complex)
    power = abs(images.reshape(len(impulses) + 1, -1, *images.shape[1:])[1:]) ** 2
    return output, np.sqrt(power.sum(axis=0) * (1 if every_sample else count) / 2)
