"""What a scan tells about other protocols: its calibration, noise, combination and object."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import ismrmrd
import numpy as np

from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import Fit, fit
from exact_grappa.calibration.fit.prepared_acs import Acs, PreparedAcs
from exact_grappa.calibration.fit.slice_calibration import SliceCalibration
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools, Complexes, Ints
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.fitting.regularization import SnrProfile
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.acs import AcsBlock, central_box
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.patterns import parse_pattern
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.mrd import flags
from exact_grappa.tools.foreground import inside_object

FALL_OFF = 3
"""Past the last line measured, a line's energy falls with this power, as for sharp edges."""
_MOST_HELD_LINES = 2**15
_FEWEST_PLANES = 6
_USUAL_ACS = 24
"""Lines a side, for a fully sampled scan that does not say what a faster one would have."""


@dataclass(frozen=True, eq=False)
class Survey:
    """The first volume of a scan, as the basis of a plan."""

    calibration: SliceCalibration
    """The ACS and the coil combination of the scan."""
    covariance: Complexes
    """(coil, coil), after compression."""
    noise_source: str
    line_variance: float
    """A line's noise in one x plane, in units of `covariance`."""
    grid: Grid
    spacing: tuple[float, float]
    """The (z, y) distance between lines in k-space, in any one unit."""
    support: Bools
    """(z, y): the lines that a planned scan covers."""
    corner: Ints
    """The (z, y) of the ACS's box in the matrix."""
    embedded: Bools
    """(z, y): the ACS that a planned scan's image gets as well."""
    lines: Lines
    """The scan's own, after compression."""
    inside: Bools
    """(z, y, x): the object."""
    signal: float
    """The RMS of the image in the object."""

    @property
    def coils(self) -> int:
        """The number of channels, after compression."""
        return len(self.covariance)

    def sampling(self, pattern: str) -> Sampling:
        """Return the sampling of a scan with a named pattern."""
        mask = (parse_pattern(pattern, self.support.shape).mask | self.embedded) & self.support
        return Sampling(mask, self.support, mask * self.line_variance)

    def _as_acquired(self) -> Sampling:
        mask = self.lines.mask(self.support.shape)
        return Sampling(mask, mask, mask * self.line_variance)

    @property
    def _on_own_channels(self) -> PreparedAcs:
        """The prepared ACS, for lines and noise that are compressed already."""
        return replace(self.calibration.prepared, compression=None)

    @cached_property
    def shares(self) -> SnrProfile:
        """What `regularization=auto` would find in a planned scan."""
        prepared, noise = self._on_own_channels, Noise(self.covariance)
        shares = prepared.measure_snr_profile(self.lines, self._as_acquired(), noise)
        if shares.radii[-1] >= max(self.support.shape) / 4:
            return shares
        further = 2.0 ** np.arange(1, 7)
        return replace(
            shares,
            radii=np.append(shares.radii, shares.radii[-1] * further),
            power=np.append(shares.power, 1 + (shares.power[-1] - 1) / further**FALL_OFF),
        )

    def compressed(self, coils: int) -> "Survey":
        """Return the survey on fewer, virtual coils."""
        kspace = SampledKspace(self.lines, self._as_acquired(), self.grid)
        acs = Acs((self.calibration.block.lines(),))
        fitted = fit(kspace, acs, Noise(self.covariance), Settings(virtual_coils=coils))
        return replace(
            self,
            calibration=fitted.calibration,
            covariance=fitted.model.covariance,
            lines=fitted.lines_for_model(kspace),
        )

    def planned_calibration(self) -> SliceCalibration:
        """Return the calibration that a planned scan would have, on the survey's channels."""
        prepared = replace(self._on_own_channels, snr_profile=self.shares)
        return replace(self.calibration, prepared=prepared)

    def fit(self, pattern: str, settings: Settings, calibration: SliceCalibration) -> Fit:
        """Fit a planned scan, given its `planned_calibration` or a cheaper variant of that."""
        # With a calibration at hand, the fit does not look at the lines themselves.
        kspace = SampledKspace(self.lines, self.sampling(pattern), calibration.grid)
        return fit(kspace, calibration.acs, Noise(self.covariance), settings, earlier=calibration)

    def sampled(self, grid: Grid, planes: Ints) -> tuple[Complexes, Bools]:
        """Return m, (plane, z, y, coil), and the object, (plane, z, y), on another y-z grid."""
        slabs = (
            self.calibration.combination.slab(grid, slice(plane, plane + 1))
            for plane in planes.tolist()
        )
        vectors = np.concatenate([slab.vectors() for slab in slabs]).swapaxes(1, 2)
        z, y = _nearest(grid.z, self.grid.z), _nearest(grid.y, self.grid.y)
        inside = np.pad(self.inside[..., planes], ((1, 1), (1, 1), (0, 0)))[np.ix_(z + 1, y + 1)]
        return vectors.astype(np.complex64, order="C"), inside.transpose(2, 0, 1)


def _nearest(wanted: Axis, known: Axis) -> Ints:
    """Return the known voxel at each wanted one: -1 or `size` beyond the ends."""
    index = np.rint(wanted.positions * known.padded).astype(int) + known.size // 2
    return np.clip(index, -1, known.size)


def _with_imaging_lines(messages: Iterable[object]) -> Iterator[object]:
    """Pass a scan on. If it has only an ACS, that serves as its image too."""
    stream = iter(messages)
    held: list[ismrmrd.Acquisition] = []
    both = flags.CALIBRATION_ONLY | flags.CALIBRATION_AND_IMAGING
    for message in stream:
        if (
            not isinstance(message, ismrmrd.Acquisition)
            or message.flags & flags.NOISE
            or message.flags & flags.NOT_IMAGE_DATA
        ):
            yield message
        elif message.flags & both == flags.CALIBRATION_ONLY and len(held) < _MOST_HELD_LINES:
            held.append(message)
        else:
            yield from chain(held, [message], stream)
            return
    for line in held:
        line.flags ^= both
        yield line


def _acs_lines(chosen: ChosenVolume, size: tuple[int, int] | None) -> Lines:
    """Return the ACS, cut to a central (y, z) size if one is wanted."""
    lines = chosen.acs.lines
    have = np.ptp(lines.positions, axis=0) + 1
    if size is None:
        if (
            chosen.acs.kind != "centre"
            or len(lines.positions) < chosen.volume.sampling.mask.size / 2
        ):
            return lines
        wanted = np.minimum(np.maximum(have // 2, 1), _USUAL_ACS)
    else:
        wanted = np.array([size[1] if have[0] > 1 else 1, size[0]])
    if (wanted > have).any() or not wanted.all():
        raise UsageError(
            f"--calibration is {wanted[1]} x {wanted[0]} lines, but must be from 1 x 1 to the "
            f"scan's {have[1]} x {have[0]}"
        )
    # The strongest signal marks the centre, since the lines may have counters of their own.
    centre = lines.positions[central_box(lines, 1)][0]
    low = lines.positions.min(axis=0)
    start = np.clip(centre - wanted // 2, low, low + have - wanted)
    return lines.subset(
        ((lines.positions >= start) & (lines.positions < start + wanted)).all(axis=1)
    )


def survey(messages: Iterable[object], context: Context, size: tuple[int, int] | None) -> Survey:
    """Read a scan's first volume. `size` is the (y, z) of a smaller ACS to use."""
    if context.header.is_epi:
        raise ExactGrappaError(
            "plan does not take EPI, whose patterns also change its distortion and echo time; "
            "plan from a Cartesian scan with the same coils and field of view"
        )
    path = ScanPath(context)
    if multiband_factor(context.header, path.settings) > 1:
        raise ExactGrappaError(
            "plan does not take simultaneous multi-slice scans; plan from a single-band scan with "
            "the same coils and field of view"
        )
    if path.settings.combine == "sos":
        raise UsageError("with combine=sos, g depends on the image; plan with combine=walsh")
    if path.settings.has_line_weights:
        raise UsageError(
            "plan takes neither filter nor partial_fourier=homodyne, since it ranks patterns by "
            "their detail too; plan without them"
        )
    chosen = next(path.chosen_volumes(_with_imaging_lines(messages)), None)
    if chosen is None:
        raise ExactGrappaError("the scan has no volume to plan from")
    volume, grid, shape = (
        chosen.volume,
        chosen.volume.geometry.grid,
        chosen.volume.sampling.mask.shape,
    )
    if volume.lines.coils == 1:
        raise ExactGrappaError("a single coil allows no acceleration")
    lines = _acs_lines(chosen, size)
    settings = replace(path.settings, kernel=None)  # A given kernel is for the planned scans.
    block = AcsBlock.from_lines(lines)
    acs = block.mask
    if (np.array(acs.shape) > shape).any():
        raise ExactGrappaError("the calibration region is larger than the image's matrix")
    corner = np.array(shape) // 2 - np.array(acs.shape) // 2
    placed = block.lines().moved(corner).mask(shape)

    sampling = volume.sampling
    support = sampling.support
    if (
        len(volume.lines.positions) <= len(chosen.acs.lines.positions)
        and chosen.acs.kind != "separate"
    ):
        # Calibration lines alone: the limits may be theirs, and nothing is there to fill.
        support = support if sampling.mask.mean() > 0.5 else volume.geometry.resolved_lines()
        sampling = replace(sampling, support=sampling.mask)
    embedded = chosen.acs.kind in ("embedded", "centre")
    kspace = replace(volume.kspace, sampling=sampling)
    fitted = fit(kspace, Acs((lines,)), chosen.noise, settings, holds_acs=embedded)
    context.diagnostics.extend(fitted.warnings)
    model, own = fitted.model, fitted.lines_for_model(kspace)
    image = reconstruct_image(model, own, magnitude=True)
    inside = inside_object(image, exact_maps(model).noise)
    if inside.any(axis=(0, 1)).sum() < _FEWEST_PLANES:
        raise ExactGrappaError("the object spans too few points along the readout to hold any out")
    fov_z, fov_y, _ = volume.geometry.fov
    z, y = fov_z * grid.z.padded / grid.z.size, fov_y * grid.y.padded / grid.y.size
    return Survey(
        fitted.calibration,
        model.covariance,
        chosen.noise.source,
        float(np.median(sampling.variance[sampling.mask])),
        grid,
        (y / z, 1) if z and y and shape[0] > 1 else (1, 1),
        support,
        corner,
        placed & embedded,
        own,
        inside,
        float(np.sqrt(np.mean(image[inside].astype(float) ** 2))),
    )
