"""Try one candidate of a plan: fit it, and compute its noise, its aliasing and its detail.

A search tries many candidates, so a trial is made cheap. Its weights are fitted on only some x
planes of the ACS, and its maps are computed on a coarse grid. The other planes are held out, to
measure the aliasing. Only the winner is fitted again in full.
"""

import math
from dataclasses import replace

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.foreground import MapSummary
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.tools.plan.candidate import Candidate, KernelSetting, RegularizationSetting
from exact_grappa.tools.plan.held_out import HeldOutPlanes
from exact_grappa.tools.plan.plane_split import PlaneSplit
from exact_grappa.tools.plan.survey import Survey

_COARSE_SIDE_3D, _COARSE_SIDE_2D = 32, 128
"""The most voxels along a phase axis at which a trial's maps are computed. A map is smooth, so more
would cost time and barely change its figures. With one phase axis, more can be afforded."""


class Trials:
    """Tries candidates on one survey.

    Attributes:
        survey: The ACS, the noise and the object that the candidates are tried on.
        scan_coils: The number of channels that a planned scan would be reconstructed with. The
            survey has fewer, if it was compressed for speed.
    """

    def __init__(self, survey: Survey, scan_coils: int) -> None:
        self.survey, self.scan_coils = survey, scan_coils
        split = PlaneSplit.of(survey.inside)
        self._fitted_acs = split.fitted_part(survey.calibration.block)
        self._held_out = HeldOutPlanes(survey, split)

        self._coarse_grid = _coarse_grid(survey.grid, len(split.fitted))
        with_all_planes = _coarse_grid(survey.grid, survey.grid.planes)
        combination, inside = survey.combination_and_object(with_all_planes, split.fitted)
        self._coarse_combination = VoxelCombination(combination.transpose(3, 1, 2, 0))
        self._coarse_inside = inside.transpose(1, 2, 0)

    def layout(self, pattern: str, kernel: KernelSetting) -> KernelLayout:
        """Return which acquired lines would feed each missing line, without fitting any weights.

        Raises:
            ExactGrappaError: The pattern cannot be reconstructed with this kernel and ACS.
        """
        return self.survey.calibration.prepared.layout(self.survey.sampling(pattern), kernel)

    def run(
        self, pattern: str, kernel: KernelSetting, regularization: RegularizationSetting
    ) -> Candidate:
        """Fit a protocol on part of the ACS, and return it with its figures."""
        survey = self.survey
        planned = survey.planned_calibration()
        thinned = replace(
            planned,
            prepared=replace(planned.prepared, blocks=(self._fitted_acs,)),
            grid=self._coarse_grid,
            combination=self._coarse_combination,
        )
        fitted = survey.fit_planned(pattern, self._settings(kernel, regularization), thinned)
        model, layout = fitted.model, fitted.weights.layout
        error, detail = self._held_out.error_and_detail(model.sampling, layout, model.links)
        maps = exact_maps(model, with_response=True)
        g, response, noise = self._figures(maps, self._coarse_inside)
        return Candidate(
            pattern=pattern,
            kernel=kernel,
            kernel_size=layout.kernel_size,
            regularization=regularization,
            lines=int(model.sampling.mask.sum()),
            acceleration=model.sampling.acceleration,
            g=g,
            response=response,
            noise=noise,
            held_out_error=error / survey.signal,
            detail=detail,
        )

    def refit_in_full(self, candidate: Candidate) -> tuple[Candidate, NoiseMaps, list[Diagnostic]]:
        """Fit a candidate as `replay` would: on all of the ACS, and with maps for every voxel.

        Returns:
            The candidate with the figures of those maps; the maps; and the warnings about the
            weights. Nothing is held out, so the held-out error and the detail stay as they are.
        """
        survey = self.survey
        settings = self._settings(candidate.kernel, candidate.regularization)
        fitted = survey.fit_planned(candidate.pattern, settings, survey.planned_calibration())
        maps = exact_maps(fitted.model, with_response=True)
        g, response, noise = self._figures(maps, survey.inside)
        refitted = replace(candidate, g=g, response=response, noise=noise)
        return refitted, maps, list(fitted.weights.warnings)

    def _settings(self, kernel: KernelSetting, regularization: RegularizationSetting) -> Settings:
        """Return the settings that a candidate stands for, on the survey's channels."""
        if regularization == "auto":
            return Settings(kernel=kernel, regularization=None)
        # Compression keeps the signal, so it raises the mean eigenvalue that the weight refers to.
        kept_share = self.survey.coils / self.scan_coils
        return Settings(kernel=kernel, regularization=regularization * kept_share)

    def _figures(self, maps: NoiseMaps, inside: Bools) -> tuple[MapSummary, float, float]:
        """Return a candidate's `g`, `response` and `noise` in the (z, y, x) object."""
        assert maps.response is not None
        complex_variance = 2 * np.mean(maps.noise[inside].astype(float) ** 2)
        noise = math.sqrt(complex_variance) / self.survey.signal
        return MapSummary.of(maps.gfactor[inside]), MapSummary.of(maps.response[inside]).mean, noise


def _coarse_grid(grid: Grid, planes: int) -> Grid:
    """Return a grid with the same field of view, fewer voxels in y and z, and `planes` in x."""
    most_voxels = _COARSE_SIDE_2D if grid.z.size == 1 else _COARSE_SIDE_3D

    def thinned(axis: Axis) -> Axis:
        size = min(axis.size, most_voxels)
        return Axis(axis.lines, round(axis.padded * size / axis.size), size)

    return Grid(thinned(grid.z), thinned(grid.y), planes)
