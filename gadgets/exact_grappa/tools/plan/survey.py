"""What an existing scan tells about the scans that could be made with the same coils and object.

A `Survey` holds the ACS, the noise, the coil combination and the outline of the object. From these
it fits a *planned scan*: one with the same matrix and ACS, but any sampling pattern. The exact maps
need no imaging data, so a planned scan has maps although its lines were never acquired.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.fit.fit import Fit, fit
from exact_grappa.calibration.fit.prepared_acs import Acs, PreparedAcs
from exact_grappa.calibration.fit.slice_calibration import SliceCalibration
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools, Complexes, Ints
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.fitting.regularization import SnrProfile
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.patterns import parse_pattern
from exact_grappa.core.kspace.sampling import Sampling

POWER_FALL_OFF = 3
"""Past the last line that was measured, the signal power is taken to fall as the radius in k-space
to the minus this power, as it does for an object with sharp edges."""
_EXTRAPOLATED_OCTAVES = 6
"""An SNR profile that ends early is continued to 64 times its last radius, which takes an ACS of
a few lines to the edge of a usual matrix."""


@dataclass(frozen=True, eq=False)
class Survey:
    """The first volume of a scan, as the basis of a plan.

    Attributes:
        calibration: The ACS and the coil combination of the scan.
        covariance: The noise covariance, (coil, coil), after any coil compression.
        noise_source: Where that covariance came from.
        line_variance: The noise variance of a line in one x plane, in units of `covariance`.
        grid: The voxels of the image.
        line_spacing: The (z, y) distance between lines in k-space, in any one unit.
        support: (z, y): the lines that a planned scan covers, whether acquired or filled.
        acs_corner: The (z, y) in the matrix of the first corner of the ACS's bounding box.
        embedded_acs: (z, y): the ACS lines that every planned scan acquires for its image too.
            A separate ACS marks none.
        lines: The scan's own lines, after any coil compression.
        inside: (z, y, x): the voxels of the object.
        signal: The RMS of the image in the object.
    """

    calibration: SliceCalibration
    covariance: Complexes
    noise_source: str
    line_variance: float
    grid: Grid
    line_spacing: tuple[float, float]
    support: Bools
    acs_corner: Ints
    embedded_acs: Bools
    lines: Lines
    inside: Bools
    signal: float

    @property
    def coils(self) -> int:
        """The number of channels, after any coil compression."""
        return len(self.covariance)

    @property
    def is_3d(self) -> bool:
        """Whether the scan has two phase-encoding axes."""
        return len(self.support) > 1

    def sampling(self, pattern: str) -> Sampling:
        """Return the sampling of a planned scan, given the name of its pattern."""
        pattern_mask = parse_pattern(pattern, self.support.shape).mask
        mask = (pattern_mask | self.embedded_acs) & self.support
        return Sampling(mask, self.support, mask * self.line_variance)

    def compressed(self, coils: int) -> "Survey":
        """Return the survey on fewer, virtual coils, where candidates are quicker to try."""
        kspace = SampledKspace(self.lines, self._acquired_sampling(), self.grid)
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
        prepared = replace(self._acs_on_own_channels, snr_profile=self._snr_profile)
        return replace(self.calibration, prepared=prepared)

    def fit_planned(self, pattern: str, settings: Settings, calibration: SliceCalibration) -> Fit:
        """Fit a planned scan.

        Args:
            pattern: The name of its sampling pattern.
            settings: Its kernel and regularization.
            calibration: The `planned_calibration`, or a variant with fewer planes and voxels.
        """
        # The lines do not match the pattern. With a calibration at hand, the fit never reads them.
        kspace = SampledKspace(self.lines, self.sampling(pattern), calibration.grid)
        return fit(kspace, calibration.acs, Noise(self.covariance), settings, earlier=calibration)

    def combination_and_object(self, grid: Grid, planes: Ints) -> tuple[Complexes, Bools]:
        """Resample the coil combination and the object's mask in y and z, for some x planes.

        Args:
            grid: The voxels to sample at. It has the same planes as the survey's grid.
            planes: The indices of the planes that are wanted.

        Returns:
            The combination, (plane, z, y, coil), and the mask, (plane, z, y).
        """
        slabs = (
            self.calibration.combination.slab(grid, slice(plane, plane + 1))
            for plane in planes.tolist()
        )
        combination = np.concatenate([slab.vectors() for slab in slabs]).swapaxes(1, 2)

        # A border of air stands for all that lies outside the survey's image.
        with_border = np.pad(self.inside[..., planes], ((1, 1), (1, 1), (0, 0)))
        z, y = _nearest_voxels(grid.z, self.grid.z), _nearest_voxels(grid.y, self.grid.y)
        inside = with_border[np.ix_(z + 1, y + 1)]
        return combination.astype(np.complex64, order="C"), inside.transpose(2, 0, 1)

    def _acquired_sampling(self) -> Sampling:
        """Return the sampling of the scan's own lines, with no line left to fill."""
        mask = self.lines.mask(self.support.shape)
        return Sampling(mask, mask, mask * self.line_variance)

    @property
    def _acs_on_own_channels(self) -> PreparedAcs:
        """The prepared ACS, for lines and noise that are compressed already."""
        return replace(self.calibration.prepared, compression=None)

    @cached_property
    def _snr_profile(self) -> SnrProfile:
        """The SNR across k-space that `regularization=auto` would find in a planned scan."""
        profile = self._acs_on_own_channels.measure_snr_profile(
            self.lines, self._acquired_sampling(), Noise(self.covariance)
        )
        last_radius, last_power = profile.radii[-1], profile.power[-1]
        half_way_to_edge = max(self.support.shape) / 4
        if last_radius >= half_way_to_edge:
            return profile
        # The scan has only central lines. A power of 1 is pure noise, so only the rest falls off.
        multiples = 2.0 ** np.arange(1, _EXTRAPOLATED_OCTAVES + 1)
        return replace(
            profile,
            radii=np.append(profile.radii, last_radius * multiples),
            power=np.append(profile.power, 1 + (last_power - 1) / multiples**POWER_FALL_OFF),
        )


def _nearest_voxels(wanted: Axis, known: Axis) -> Ints:
    """Return the index of the known voxel at each wanted one: -1 or `size` beyond the ends."""
    index = np.rint(wanted.positions * known.padded).astype(int) + known.size // 2
    return np.clip(index, -1, known.size)
