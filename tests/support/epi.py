"""Small EPI scans built by hand, and their impulse responses. Each sample is a Fourier sum."""

from dataclasses import dataclass
from functools import cached_property

import ismrmrd
import numpy as np

from .oracle import CALIBRATION, exact_prescan, random_covariance
from .running import run
from .scans import (
    DWELL,
    ONLY,
    REVERSE,
    STEP_Y,
    STEP_Z,
    Scan,
    bit,
    changed,
    coil_images,
    fft,
    noise_like,
    space,
    tag,
)

PHASE_CORRECTION = bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
NAVIGATOR = PHASE_CORRECTION | bit(ismrmrd.ACQ_IS_NAVIGATION_DATA)
VOXEL = 4.0


def description(identifier="ConventionalEPI", **values):
    """Return a header edit that gives the first encoding a trajectoryDescription."""
    listed = (
        tag("userParameterDouble", tag("name", n) + tag("value", v)) for n, v in values.items()
    )
    text = tag("trajectoryDescription", tag("identifier", identifier) + "".join(listed))
    return lambda raw: raw.replace(b"</encoding>", text.encode() + b"</encoding>", 1)


@dataclass(frozen=True)
class Epi:
    """An EPI protocol, twice oversampled. Sizes are (z, y, x)."""

    shape: tuple = (1, 16, 12)
    steps: tuple = (1, 1)
    calibration: str = ""
    """epi, flash, or flash in space 1."""
    acs: tuple = (1, 10)
    shots: int = 1
    skipped: int = 0
    """The first lines along y, for partial Fourier."""
    ramps: tuple = (0.3, 0.3)
    """Up and down, relative to the sampling, of which a fifth is not sampled. Or empty."""
    errors: tuple = (0.7, 2.5, 1.5, 0.03)
    """The phase between the polarities as a polynomial in x / FOV, and the drift per echo."""
    variation: float = 0
    """Of those errors from shot to shot, relative; and of the shots' phases, in radians."""
    offset: float = 0
    """Of the slice along the readout, in mm."""
    coils: int = 3
    signal: float = 200
    siemens: bool = False
    point: tuple | None = None

    @cached_property
    def covariance(self):
        return random_covariance(self.coils)

    @cached_property
    def truth(self):
        """The coil images, (coil, z, y, x)."""
        return self.signal * coil_images(self.shape, self.coils, self.point)

    @property
    def samples(self):
        return 2 * self.shape[2]

    @cached_property
    def timing(self):
        sampling = self.samples * DWELL
        values = {"numSamples": self.samples, "dwellTime": DWELL}
        if self.ramps:
            up, down = (share * sampling for share in self.ramps)
            delay = (up + down) / 10
            flat = sampling + 2 * delay - up - down
            values |= {"rampUpTime": up, "rampDownTime": down, "flatTopTime": flat}
            values["acqDelayTime"] = delay
        return values

    @cached_property
    def k(self):
        """A forward line's k, by summing the gradient, and the k of a constant gradient."""
        if not self.ramps:
            return ((np.arange(self.samples) - self.shape[2]) / 2,) * 2
        names = "rampUpTime", "flatTopTime", "rampDownTime"
        corners = np.cumsum([0, *map(self.timing.get, names)])
        time, step = np.linspace(0, corners[-1], 20001, retstep=True)
        gradient = np.interp(time, corners, [0, 1, 1, 0])
        area = (np.cumsum(gradient) - gradient / 2 - gradient.sum() / 2) * step
        edges = self.timing["acqDelayTime"] + DWELL * np.arange(self.samples + 1)
        scale = self.shape[2] / np.ptp(np.interp(edges, time, area))
        middles = edges[1:] - DWELL / 2
        even = middles - np.interp(0, area, time)
        return scale * np.interp(middles, time, area), scale * even

    def _line(self, values, z, y, flags, rng, *, even=False, **fields):
        """Sample a (coil, x) line."""
        x = (np.arange(self.shape[2]) - self.shape[2] // 2) / self.shape[2]
        k, constant = Epi(self.shape, ramps=()).k if even else self.k
        sign = -1 if flags & REVERSE else 1
        if sign < 0 and self.siemens and not self.ramps:
            k = constant = -k[::-1]
        # The receiver's frequency, which is constant, takes the slice's offset out.
        turn = np.exp(-2j * np.pi * sign * (k - constant) * self.offset / VOXEL / self.shape[2])
        data = values @ np.exp(-2j * np.pi * sign * np.outer(x, k)) * turn / np.sqrt(self.samples)
        if rng:
            data = data + noise_like(data.shape, self.covariance, rng)
        line = ismrmrd.Acquisition.from_array(
            (data.conj() if self.siemens else data).astype(np.complex64),
            flags=flags,
            center_sample=self.shape[2],
            sample_time_us=DWELL,
            position=(self.offset, 0, 0),
            read_dir=(1, 0, 0),
            phase_dir=(0, 1, 0),
            slice_dir=(0, 0, 1),
        )
        line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1 = z, y
        for name, value in fields.items():
            setattr(line.idx if hasattr(line.idx, name) else line, name, value)
        return line

    @cached_property
    def _hybrid(self):
        return fft(self.truth, (1, 2))

    def shot(self, z, ys, flags, rng, **fields):
        draws = np.random.default_rng([z, ys[0], flags]).uniform(-1, 1, 5) * self.variation
        *ghost, drift = self.errors * (1 + draws[:4])
        x = (np.arange(self.shape[2]) - self.shape[2] // 2) / self.shape[2]
        centre = self.shape[0] // 2, self.shape[1] // 2
        start = draws[4] if self.shape[0] == 1 else 0
        for echo, at in enumerate([centre] * 3 + [(z, y) for y in ys]):
            half = np.polyval(ghost[::-1], x) / (2 if echo % 2 else -2)
            values = self._hybrid[:, at[0], at[1]] * np.exp(
                1j * (start + half + drift * (echo - 1))
            )
            bits = flags | NAVIGATOR * (echo < 3) | REVERSE * (echo % 2 == 0)
            yield self._line(values, *at, bits, rng, average=int(echo == 2), **fields)

    def imaging(self, rng=None, **counters):
        """Return the navigators and lines of one volume. Without `rng`, they have no noise."""
        z, y = (
            [at for at in range(size) if (at - size // 2) % step == 0]
            for size, step in zip(self.shape, self.steps, strict=False)
        )
        y = [at for at in y if at >= self.skipped]
        shots = [(at, y[shot :: self.shots]) for at in z for shot in range(self.shots)]
        return [line for shot in shots for line in self.shot(*shot, 0, rng, **counters)]

    def _reference(self, rng):
        z, y = (
            range(n // 2 - a // 2, n // 2 - a // 2 + a)
            for n, a in zip(self.shape, self.acs, strict=False)
        )
        if self.calibration == "epi":
            step = self.steps[1]
            return [
                a for at in z for s in range(step) for a in self.shot(at, y[s::step], ONLY, rng)
            ]
        fields = {"even": True, "encoding_space_ref": int(self.calibration.endswith("1"))}
        lines = [(i, j) for i in z for j in y] if self.calibration else []
        return [self._line(self._hybrid[:, i, j], i, j, ONLY, rng, **fields) for i, j in lines]

    def scan(self, rng=None, stylesheet=False):
        """Return a volume and its calibration, after an exact prescan at twice the dwell time."""
        z, y, x = self.shape
        whole, fov = [z, y, 2 * x], [VOXEL * z, VOXEL * y, VOXEL * 2 * x]
        recon = [*self.shape], [VOXEL * size for size in self.shape]
        limits = {STEP_Z: (0, z - 1, z // 2), STEP_Y: (self.skipped, y - 1, y // 2)}
        noise = exact_prescan(self.covariance / 2, 16, 2 * DWELL)
        scan = Scan(
            *(map(list, recon) if stylesheet else (whole, fov)),
            *recon,
            limits,
            self.steps,
            self._reference(rng) + self.imaging(rng),
            [changed(line, line.data.conj()) for line in noise] if self.siemens else noise,
            self.covariance,
            "separate" if self.calibration else "",
            "epi" if stylesheet else "cartesian",
            "SIEMENS" if self.siemens else "ACME",
            edits=[description(**self.timing)],
        )
        if self.calibration.endswith("1"):
            scan.tail = tag("encoding", space("encodedSpace", whole, fov))
        return scan


def impulse_responses(scan, impulses, **settings):
    """Return the chain's output, and its complex images of (line, sample, (coil,) value) impulses.

    Each impulse is a further repetition, whose navigators are the scan's, so that its phase
    corrections are too. Lines count among those of the image.
    """
    volume = [line for line in scan.lines if not line.flags & CALIBRATION]
    rows = [row for row, line in enumerate(volume) if not line.flags & PHASE_CORRECTION]

    def acquisitions():
        yield from scan.acquisitions()
        for repetition, (row, sample, values) in enumerate(impulses, 1):
            for at, line in enumerate(volume):
                copy = ismrmrd.Acquisition(bytes(line._head))
                copy.idx.repetition = repetition
                if line.flags & PHASE_CORRECTION:
                    copy.data[:] = line.data
                elif at == rows[row]:
                    copy.data[:, sample] = values.conj() if scan.vendor == "SIEMENS" else values
                yield copy

    output = run(scan.xml(), acquisitions(), **{**settings, "image": "complex"})
    return output, output.volumes(1)[1:].astype(complex)


def image_lines(scan):
    return [line for line in scan.lines if not line.flags & (CALIBRATION | PHASE_CORRECTION)]


def all_responses(scan, **settings):
    """Return the chain's output, and the images of every independent unit of noise in the scan."""
    lines, directions = image_lines(scan), np.linalg.cholesky(scan.covariance).T
    units = np.ndindex(len(lines), lines[0].number_of_samples, len(directions))
    return impulse_responses(scan, [(a, n, directions[c]) for a, n, c in units], **settings)


def impulse_noise(scan, **settings):
    """Return the chain's output, and the noise map that impulses give, from far fewer of them.

    A line's samples differ only in their course along x. So every sample is sent in one line of
    each polarity, and one sample in every line.
    """
    lines, directions = image_lines(scan), np.linalg.cholesky(scan.covariance).T
    count, reverse = lines[0].number_of_samples, [int(a.flags & REVERSE > 0) for a in lines]
    impulses = [(reverse.index(r), n, directions[0]) for r in (0, 1) for n in range(count)]
    impulses += [(row, count // 2, values) for row in range(len(lines)) for values in directions]
    output, responses = impulse_responses(scan, impulses, **settings)
    power = abs(responses) ** 2
    along_x = power[: 2 * count].sum(axis=(1, 2)).reshape(2, count, -1)
    gains = along_x.sum(axis=1) / along_x[:, count // 2]
    by_line = power[2 * count :].reshape(len(lines), -1, *power.shape[1:]).sum(axis=1)
    return output, np.sqrt(np.einsum("nzyx,nx->zyx", by_line, gains[reverse]) / 2)
