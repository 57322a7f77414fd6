"""The readout: where a line's samples go, and the x planes that it becomes.

It is one matrix M from samples to planes. Even samples get it as an FFT, and ramps as a product.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_SAMPLES, check_limit
from exact_grappa.core.arrays import Complexes, Reals, centred, phasors
from exact_grappa.core.epi.ramps import Ramps, regridding
from exact_grappa.core.kspace.filters import tukey
from exact_grappa.core.kspace.lines import to_planes
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import kept_range
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import Encoding

MOST_PADDING = 16
_SHORTEST_HALVED = 8
_CENTRE_SLACK = 4
"""An echo within this many samples of a multiple of the matrix is taken to fill it."""


class Echo(NamedTuple):
    """The usable samples of a line."""

    first: int
    """The frequency of the first, once a reversed line is flipped."""
    samples: int
    reverse: bool = False
    """Whether it is a reversed line of an EPI scan."""

    @property
    def span(self) -> int:
        """The smallest centred matrix that holds them."""
        return 2 * max(-self.first, self.first + self.samples - 1)


def echo_at(
    head: ismrmrd.AcquisitionHeader | ismrmrd.Acquisition, reverse: bool, siemens: bool
) -> Echo:
    """Return the place along the readout of a line of that polarity."""
    kept, total = kept_range(head), head.number_of_samples
    # Siemens states the centre that the line has once it is reversed.
    before, count = head.discard_post if reverse and siemens else kept.start, kept.stop - kept.start
    centre = head.center_sample or before + count // 2  # Hand-made files leave it at 0.
    if centre >= total:
        raise ExactGrappaError(f"a line's center_sample, {centre}, is past its {total} samples")
    first = before - centre
    return Echo(1 - first - count if reverse and not siemens else first, count)


def echo_of(
    lines: Block | ismrmrd.Acquisition, siemens: bool
) -> tuple[Echo, Complexes, Reals | None]:
    """Return the place of a line or a run along the readout, its samples and any trajectory.

    Both are in ascending frequency: (..., coil, sample) and (..., sample, column).
    """
    head = lines.head() if isinstance(lines, Block) else lines
    samples = lines.data[..., kept := kept_range(head)]
    points = lines.traj[..., kept, :] if head.trajectory_dimensions else None
    if reverse := head.flags & flags.REVERSE:
        samples, points = samples[..., ::-1], None if points is None else points[..., ::-1, :]
    return echo_at(head, bool(reverse), siemens), samples, points


def fft_length(encoded: int, encoded_fov: float, size: int, fov: float, axis: str) -> int:
    """Return the FFT length that gives the reconstructed voxel size over the encoded FOV."""
    length = round(size * encoded_fov / fov) if encoded_fov and fov else max(encoded, size)
    if not 1 <= length <= min(MOST_PADDING * encoded, MAX_SAMPLES):
        raise ExactGrappaError(
            f"along {axis}, the header's reconSpace asks for {length} points over the encoded "
            f"field of view, which has {encoded}; check both matrices and fields of view"
        )
    return length


@dataclass(frozen=True)
class Readout:
    """The transform of every line of a scan. Padding comes first, so the kernel sees the planes."""

    encoded: int
    """The samples of a full readout, oversampling included."""
    fov: float
    """The field of view that they encode, in mm; 0 if unknown."""
    length: int
    """The length of the FFT."""
    planes: int
    """The central points that are kept."""
    dwell: float
    """The first imaging line's, to which all noise is referred."""
    conjugated: bool = False
    """Whether `transform` conjugates the samples, for a vendor with the opposite Fourier sign."""
    doubt: str = ""
    """A warning, where the lines contradict the header."""
    oriented: bool = False
    """Whether the lines state their directions, so that a Fourier sign can be right or wrong."""
    echo: Echo | None = None
    """The first imaging line's, for which the noise along x is worked out."""
    epi: bool = False
    """Whether its lines are echo trains."""
    ramps: Ramps | None = None
    """Those that are sampled. The other fields then describe the same protocol without them."""
    offset: float = 0
    """With ramps: how far the slice lies off centre along x, as a share of the image's width."""
    taper: float = 0
    """Without ramps: the fraction of a full readout that a Tukey window tapers."""

    @classmethod
    def of(cls, encoding: Encoding, echo: Echo, dwell: float, conjugated: bool) -> "Readout":
        """Return the readout that the header and the first imaging line describe."""
        encoded, fov = encoding.encoded.matrix[2], encoding.encoded.fov[2]
        size, recon_fov = encoding.recon.matrix[2], encoding.recon.fov[2]
        if echo.samples > encoded:  # The header leaves out the oversampling.
            whole = round(echo.span / encoded) * encoded
            slack = max(_CENTRE_SLACK, whole / 16)
            close = echo.samples <= whole and abs(whole - echo.span) <= slack
            full = whole if close else max(echo.samples, echo.span)
            if fov < 1.01 * recon_fov:
                fov *= full / encoded
            encoded = full
        doubt = ""
        if encoded >= _SHORTEST_HALVED and echo.span <= echo.samples:
            stated = (
                f"the lines have {echo.samples} samples, and the header's encoded x is {encoded}"
            )
            halved = abs(2 * echo.samples - encoded) <= 1
            oversampled = encoded > size and (fov > 1.01 * recon_fov or not fov)
            if oversampled and (halved or echo.samples == size):
                doubt = f"{stated}; its readout oversampling is taken to be removed already"
                encoded, fov = echo.samples, fov * echo.samples / encoded
            elif halved:
                doubt = (
                    f"{stated}; they are padded with zeros. If readout oversampling was removed, "
                    "the image is stretched along x: correct the header's encodedSpace"
                )
        check_limit("the length of the readout", encoded, MAX_SAMPLES)
        length = fft_length(encoded, fov, size, recon_fov, "x")
        return cls(encoded, fov, length, min(size, length), dwell, conjugated, doubt, echo=echo)

    def at(self, head: ismrmrd.AcquisitionHeader) -> "Readout":
        """Return the readout of the slice that a line lies in."""
        if not (self.ramps and self.fov):
            return self
        distance = sum(a * b for a, b in zip(head.position, head.read_dir, strict=True))
        if not math.isfinite(distance):
            raise ExactGrappaError("a ramp-sampled line's position or read_dir is not finite")
        # The slices of a stack differ only by rounding, and then share their matrices.
        return replace(self, offset=round(distance, 2) * self.length / self.planes / self.fov)

    def in_space(self, own: Encoding, imaging: Encoding, samples: int) -> "Readout":
        """Return the readout of an ACS that has its own encoding space, and so many samples."""
        own_fov, fov = own.encoded.fov[2], imaging.encoded.fov[2]
        if self.epi:  # Either space may leave out its oversampling.
            own_fov, fov = own_fov * max(1, round(samples / own.encoded.matrix[2])), self.fov
        if self.ramps or not (own_fov and fov):
            return self
        length = round(self.length * own_fov / fov)
        if not self.planes <= length <= MAX_SAMPLES:
            raise ExactGrappaError("the calibration scan's readout does not cover the image")
        return replace(self, length=length)

    @property
    def passband(self) -> float:
        """The share of the receiver's band that the image keeps."""
        return self.ramps.step if self.ramps else self.planes / self.length

    def takes(self, echo: Echo) -> bool:
        """Say whether an imaging line may have this echo."""
        return echo.samples == len(self.ramps.kept) if self.ramps else echo.samples <= self.encoded

    def misfit(self, echo: Echo) -> ExactGrappaError:
        """Return the error for an echo that it does not take."""
        samples = len(self.ramps.kept) if self.ramps else self.encoded
        line = "an EPI line" if self.ramps else "an imaging line"
        return ExactGrappaError(
            f"{line} has {echo.samples} samples, but the scan's readout has {samples}"
        )

    def used(self, echo: Echo) -> Echo:
        """Return the part of an echo that the FFT takes: all, unless the output is coarser."""
        if self.ramps:
            echo = Echo(-(self.encoded // 2), self.encoded)
        if self.length >= self.encoded and echo.samples <= self.length:
            return echo  # The FFT is periodic, so a sample past its end still lands correctly.
        first = max(echo.first, -(self.length // 2))
        stop = min(echo.first + echo.samples, self.length - self.length // 2)
        if stop <= first:
            raise ExactGrappaError("a line has no sample within the reconstructed matrix")
        return Echo(first, stop - first)

    def variance(self, echo: Echo, dwell: float) -> float:
        """Return a line's noise in one plane, relative to one sample's at the scan's dwell."""
        bandwidth = self.dwell / dwell if dwell and self.dwell else 1
        used = self.used(echo)
        power = float((self._weights(used) ** 2).sum()) if self.taper else used.samples
        return power / self.encoded * bandwidth

    def _weights(self, echo: Echo) -> Reals:
        return tukey((echo.first + np.arange(echo.samples)) / self.encoded, self.taper)

    def matrix(self, echo: Echo) -> Complexes:
        """Return M, (plane, sample). If the samples are `conjugated`, it acts after that."""
        return self.transform(echo, np.eye(echo.samples, dtype=np.complex64)[None])[:, 0]

    def _by_fft(self, echo: Echo, samples: Complexes) -> Complexes:
        used = self.used(echo)
        samples = samples[..., used.first - echo.first : used.first - echo.first + used.samples]
        if self.taper:
            samples = samples * self._weights(used).astype(np.float32)
        scale = self.encoded**-0.5
        return to_planes(samples, used.first, self.length, self.planes, scale, self.conjugated)

    def _by_product(self, echo: Echo, samples: Complexes) -> Complexes:
        if not self.takes(echo):
            raise self.misfit(echo)
        with np.errstate(invalid="ignore", over="ignore"):  # Bad samples are named.
            planes = _ramp_matrix(self, echo.reverse) @ samples.reshape(-1, echo.samples).T
        if self.conjugated:
            np.conjugate(planes, out=planes)
        return planes.reshape(-1, *samples.shape[:2])

    def transform(self, echo: Echo, lines: Complexes | list[Complexes]) -> Complexes:
        """Turn the (line, coil, sample) data of one echo into (plane, line, coil)."""
        planes = (self._by_product if self.ramps else self._by_fft)(echo, np.asarray(lines))
        # One bad sample spoils every plane of its line.
        if not np.isfinite(planes[0].view(np.float32)).all():
            raise ExactGrappaError("the k-space samples hold NaN or infinity")
        return planes


@lru_cache(16)
def _ramp_matrix(readout: Readout, reverse: bool) -> Complexes:
    """Return the (plane, sample) matrix for flipped samples. Any conjugation follows it."""
    ramps = readout.ramps
    assert ramps
    q, matrix = regridding(ramps)
    # The two ends of an even matrix are one frequency, which must not count twice.
    inside = np.clip((min(readout.planes, ramps.resolution) + 1) / 2 - abs(q), 0, 1)
    weights = inside * readout.encoded**0.5 / ramps.resolution
    matrix = phasors(centred(readout.planes) / readout.planes, q) * weights @ matrix
    # The receiver follows an off-centre slice as if the flat top went on.
    matrix = matrix * np.exp(-2j * np.pi * readout.offset * ramps.positions()[1])
    matrix = matrix.conj()[:, ::-1] if reverse else matrix
    return np.ascontiguousarray(matrix.conj() if readout.conjugated else matrix, np.complex64)
