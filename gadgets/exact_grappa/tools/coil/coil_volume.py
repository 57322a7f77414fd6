"""One fully sampled slice or 3D volume, and the maps that any pattern would give it.

Voxels fold over the whole encoded field of view, so the work includes any phase oversampling.
`on_image_grid` then takes a map to the voxels that `replay` sends.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.fit.fit import fit
from exact_grappa.calibration.fit.prepared_acs import Acs
from exact_grappa.calibration.scan_path import FittedVolume
from exact_grappa.calibration.template import template_of
from exact_grappa.calibration.undersample import thinned
from exact_grappa.common.diagnostics import Diagnostic, Report, warning
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.covariance.readout_band import acquired_share
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.mean_response import mean_response
from exact_grappa.tools.coil.patterns import NamedLattice
from exact_grappa.tools.coil.plane import as_plane
from exact_grappa.tools.coil.sensitivities import Sensitivities

_NEARLY_ALL = 0.95
"""Separates a k-space that lacks a line or two from the mildest partial Fourier, 7/8."""
_SIGNAL_LOSS = "combination-loses-signal"
"""The code of the fit's warning whose remedy, combine=sos, `coil` does not have."""


class GrappaMaps(NamedTuple):
    """The exact g and response of one pattern, each (z, y, x), and its R_eff with the ACS."""

    gfactor: Reals
    response: Reals
    acceleration: float


class CoilVolume:
    """Fits a fully sampled volume. All its maps are (z, y, x), over the encoded field of view.

    Attributes:
        chosen: The volume and its noise.
        image: Its magnitude.
        noise: The standard deviation of the image's real or imaginary part.
        template: The header that `replay` would give its image.
        warnings: What is doubtful about the fit.
    """

    def __init__(self, chosen: ChosenVolume, settings: Settings) -> None:
        self.chosen = chosen
        self._settings = settings
        if chosen.volume.has_shutter:
            self._settings = replace(settings, support="ellipse")
        grid = chosen.volume.kspace.grid
        z, y = (replace(axis, size=axis.padded) for axis in (grid.z, grid.y))
        self._kspace = replace(chosen.volume.kspace, grid=Grid(z, y, grid.planes))
        self._is_2d = z.lines == 1

        lines = self._kspace.lines
        fitted = fit(self._kspace, Acs((lines,)), chosen.noise, settings, holds_acs=True)
        self.image: Reals = reconstruct_image(fitted.model, lines, magnitude=True)
        self.noise = exact_maps(fitted.model).noise
        whole = FittedVolume(chosen, fitted, lines, mean_response(fitted.model, lines))
        self.template = template_of(whole, settings, 1, ())
        self.warnings = [_reworded(diagnostic) for diagnostic in fitted.warnings]

    @property
    def is_zero_filled(self) -> bool:
        """Whether partial Fourier, an asymmetric echo or padding leaves part of k-space empty."""
        kspace, grid = self._kspace, self._kspace.grid
        share_of_lines = kspace.sampling.mask.sum() / (grid.z.padded * grid.y.padded)
        return bool(share_of_lines * acquired_share(grid.planes, kspace.shared_band) < _NEARLY_ALL)

    def sense(self, pattern: NamedLattice, inside: Bools) -> Reals:
        """Return the SENSE g of the object `inside`. It is infinite where unfolding fails."""
        if self._is_2d:
            return self._sensitivities.gfactor(inside.T, pattern.lattice).T
        return self._sensitivities.gfactor(inside, pattern.lattice)

    def grappa(self, pattern: NamedLattice, report: Report) -> GrappaMaps:
        """Drop lines as the setting `undersample` does, and return the maps of that scan.

        Raises:
            ExactGrappaError: The missing lines cannot be filled from the ACS.
        """
        full, noise = self._kspace, self.chosen.noise
        is_turned = self._is_2d and pattern.lattice.step_z > 1
        if is_turned:  # A phase-encoding axis has no receiver's filter to colour its noise.
            full, noise = self._plane, replace(noise, profile=None, correlation=None)
        settings = replace(self._settings, undersample=pattern.name)
        kspace, acs = thinned(full, settings, report)
        fitted = fit(kspace, Acs((full.lines.within(acs),)), noise, settings, holds_acs=True)
        for diagnostic in fitted.weights.warnings:
            report(diagnostic)
        maps = exact_maps(fitted.model, with_response=True)
        assert maps.response is not None
        if is_turned:
            return GrappaMaps(maps.gfactor.T, maps.response.T, fitted.model.acceleration)
        return GrappaMaps(maps.gfactor, maps.response, fitted.model.acceleration)

    def on_image_grid(self, values: NDArray[Any]) -> NDArray[Any]:
        """Crop a map, or pad it with zeros, about its centre to the size of the scan's image."""
        shape = np.array(self.chosen.volume.geometry.shape)
        shared = np.minimum(shape, values.shape)

        def central(sizes: NDArray[Any]) -> tuple[slice, ...]:
            starts = sizes // 2 - shared // 2
            return tuple(map(slice, starts, starts + shared))

        resized = np.zeros(tuple(shape), values.dtype)
        resized[central(shape)] = values[central(np.array(values.shape))]
        return resized

    @cached_property
    def _plane(self) -> SampledKspace:
        return as_plane(self._kspace)

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        kspace = self._plane if self._is_2d else self._kspace
        return Sensitivities(kspace, self.chosen.noise.covariance)


def _reworded(diagnostic: Diagnostic) -> Diagnostic:
    if diagnostic.code != _SIGNAL_LOSS:
        return diagnostic
    text = (
        "in parts of the object, one smooth sensitivity for each channel does not explain the "
        "signal, so g and the SNR are less certain there; check that the object does not wrap "
        "around the field of view"
    )
    return warning(_SIGNAL_LOSS, text)
