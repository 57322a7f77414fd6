"""From calibration lines to the weights for any mask, for one slice or a simultaneous group."""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, Report, warning
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.coils.compression import compression_matrix
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.kernel import find_layout
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout, lines_to_write
from exact_grappa.core.grappa.fitting.regularization import NoiseShares, Regularization
from exact_grappa.core.grappa.fitting.weights import fit_group_links
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.multiband.slice_group import SliceGroup

Warn = Report

_KEPT_WEIGHT_BYTES = 2**27
_KEPT_MASKS = 16


class Fit(NamedTuple):
    """The weights for one mask, and how they were found."""

    layout: KernelLayout
    regularization: Regularization
    links: list[Links]
    """For each slice of the group."""
    warnings: tuple[Diagnostic, ...]
    typical_weight: float
    """The regularization of the median line that is written."""


class Solver:
    """Fixes the compression and solves the weights. The slices of a group share both steps."""

    def __init__(
        self, group: SliceGroup, covariance: Complexes, grid: Grid, settings: Settings, warn: Warn
    ) -> None:
        """Take the ACS of each slice, and the (coil, coil) noise covariance known at this time."""
        self.grid, self.settings, self.warn, self.blips = grid, settings, warn, group.blips
        self.references = AcsBlock.in_one_box(group.references)
        self.compression: Complexes | None = None
        count, coils = settings.virtual_coils, len(covariance)
        if count and count > coils:
            warn(
                warning(
                    "virtual-coils-too-many",
                    f"virtual_coils is {count}, but there are {coils} coils; all are kept",
                )
            )
        self.prewhitening = Prewhitening.of(covariance)
        self.channels = self.prewhitening.channels
        """The independent ones, before compression."""
        if lost := coils - self.channels:
            warn(
                warning(
                    "channels-left-out",
                    f"{lost} of {coils} channels are dead or duplicate others, and are left out",
                )
            )
        if count and count < coils:
            data = np.concatenate([acs.data for acs in self.references])
            self.compression = matrix = compression_matrix(data, self.prewhitening, count)
            self.references = [
                AcsBlock.from_lines(acs.lines().mixed(matrix)) for acs in self.references
            ]
            self.prewhitening = Prewhitening.of(self.compressed(covariance))
        self._fits: dict[bytes, Fit] = {}
        self._shares: NoiseShares | None = None

    @property
    def collapsed(self) -> bool:
        """Whether the lines hold several slices at once."""
        return len(self.references) > 1

    def compressed(self, covariance: Complexes) -> Complexes:
        """Return a (coil, coil) covariance on the virtual coils."""
        matrix = self.compression
        return covariance if matrix is None else matrix @ covariance @ matrix.conj().T

    def layout(self, sampling: Sampling) -> KernelLayout:
        """Choose the sources for a mask. This is quick, and refuses what cannot be filled."""
        acs, channels = self.references[0].mask, self.prewhitening.channels
        kernel = self.settings.kernel
        return find_layout(sampling, acs, self.grid.planes, channels, kernel, self.collapsed)

    def measure(self, sampling: Sampling, covariance: Complexes, lines: Lines) -> None:
        """Fix `regularization=auto` by a volume's compressed lines, unless that has been done."""
        if self._shares is None and self.settings.regularization is None:
            self.layout(sampling)  # A volume that cannot be filled must not fix the weights.
            level = self.compressed(covariance).diagonal().real.mean()
            acs = self.references[0]
            if self.collapsed:
                acs = AcsBlock(acs.mask, np.concatenate([each.data for each in self.references]))
            self._shares = NoiseShares.measure(lines, sampling, acs, self.prewhitening, level)

    def adopt(self, twin: "Solver") -> None:
        """Take over what a solver with the same inputs has measured and solved."""
        self._shares, self._fits = twin._shares, twin._fits

    def _regularization(self, sampling: Sampling, layout: KernelLayout) -> Regularization:
        if self._shares is None or not layout.neighbourhoods:
            return Regularization((self.settings.regularization or 0,))
        unknowns = layout.unknowns(self.prewhitening.channels)
        return self._shares.for_mask(sampling, unknowns, self.collapsed)

    def fit(self, sampling: Sampling) -> Fit:
        """Return the weights for a mask, which are solved only once."""
        key = np.packbits([sampling.mask, sampling.support]).tobytes()
        if key not in self._fits:
            kept = sum(links.weights.nbytes for fit in self._fits.values() for links in fit.links)
            if kept > _KEPT_WEIGHT_BYTES or len(self._fits) >= _KEPT_MASKS:
                self._fits.clear()
            layout = self.layout(sampling)
            regularization = self._regularization(sampling, layout)
            links, warnings = fit_group_links(
                layout, self.references, self.blips.slope, self.prewhitening, regularization
            )
            if sampling.acceleration * len(links) > (channels := self.prewhitening.channels):
                warnings += (
                    warning(
                        "acceleration-exceeds-channels",
                        f"the acceleration exceeds the {channels} channels; expect aliasing",
                    ),
                )
            warnings = layout.warnings + warnings
            typical = regularization.typical(lines_to_write(sampling, self.collapsed))
            self._fits[key] = Fit(layout, regularization, links, warnings, typical)
        return self._fits[key]
