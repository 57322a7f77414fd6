"""One candidate of a plan: fitted on part of the ACS, and tried on the rest."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.fitting.regularization import NOISE_PRICE
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.tools.foreground import MapSummary
from exact_grappa.tools.plan.held_out import HeldOut, Split
from exact_grappa.tools.plan.survey import Survey

Kernel = tuple[int, int, int] | None
Weight = float | Literal["auto"]

ENOUGH_DETAIL = 0.9
_DETAIL_TO_DOUBLE = 0.1
_COARSE_SIDE = 32
_COARSE_ROW = 128


@dataclass(frozen=True)
class Candidate:
    """A protocol and its figures inside the object. Errors are RMS, relative to the image's."""

    pattern: str
    kernel: Kernel
    """The setting; None is auto."""
    kernel_size: tuple[int, int, int]
    regularization: Weight
    lines: int
    acceleration: float
    g: MapSummary
    noise: float
    aliasing: float
    """The held-out error."""
    detail: float
    """The share of the outer lines' signal that the image keeps."""

    @property
    def error(self) -> float:
        """The error to expect in the complex image."""
        return math.hypot(self.noise, self.aliasing)

    @property
    def cost(self) -> float:
        """What candidates are ranked by. The least error would favour blur and ghosts."""
        shortfall = max(0, ENOUGH_DETAIL - self.detail) / _DETAIL_TO_DOUBLE
        return math.hypot(math.sqrt(NOISE_PRICE) * self.noise, self.aliasing) * 2**shortfall


def _coarse_grid(grid: Grid, planes: int) -> Grid:
    """Thin the voxels. A map is a polynomial of low order, so its figures barely change."""
    most = _COARSE_ROW if grid.z.size == 1 else _COARSE_SIDE

    def thinned(axis: Axis) -> Axis:
        size = min(axis.size, most)
        return Axis(axis.lines, round(axis.padded * size / axis.size), size)

    return Grid(thinned(grid.z), thinned(grid.y), planes)


def figures(maps: NoiseMaps, inside: Bools, signal: float) -> tuple[MapSummary, float]:
    """Return g in the (z, y, x) object, and the RMS of the complex noise there over `signal`."""
    variance = 2 * np.mean(maps.noise[inside].astype(float) ** 2)
    return MapSummary.of(maps.gfactor[inside]), math.sqrt(variance) / signal


class Trials:
    """Runs candidates on one survey."""

    def __init__(self, survey: Survey, coils: int) -> None:
        """`coils` is the count that a regularization is meant for, if the survey has fewer."""
        self.survey, split = survey, Split.of(survey.inside)
        # Compression keeps the signal, so it raises the mean eigenvalue that the weight refers to.
        self._regularization_scale = survey.coils / coils
        self._training = split.training(survey.calibration.block)
        self._held_out = HeldOut(survey, split)
        self._grid = _coarse_grid(survey.grid, len(split.fitted))
        vectors, inside = survey.sampled(
            _coarse_grid(survey.grid, survey.grid.planes), split.fitted
        )
        self._combination = VoxelCombination(vectors.transpose(3, 1, 2, 0))
        self._inside = inside.transpose(1, 2, 0)

    def layout(self, pattern: str, kernel: Kernel) -> KernelLayout:
        """Return the sources that the scan itself would get."""
        return self.survey.calibration.prepared.layout(self.survey.sampling(pattern), kernel)

    def settings(self, kernel: Kernel, weight: Weight) -> Settings:
        """Return the settings that a candidate stands for, on the survey's channels."""
        scaled = None if weight == "auto" else weight * self._regularization_scale
        return Settings(kernel=kernel, regularization=scaled)

    def run(self, pattern: str, kernel: Kernel, regularization: Weight) -> Candidate:
        """Return the figures of one candidate."""
        survey, planned = self.survey, self.survey.planned_calibration()
        on_training_planes = replace(
            planned,
            prepared=replace(planned.prepared, blocks=(self._training,)),
            grid=self._grid,
            combination=self._combination,
        )
        fitted = survey.fit(pattern, self.settings(kernel, regularization), on_training_planes)
        model, layout, sampling = fitted.model, fitted.weights.layout, fitted.model.sampling
        aliasing, detail = self._held_out.trial(sampling, layout, model.links)
        return Candidate(
            pattern,
            kernel,
            layout.kernel_size,
            regularization,
            int(sampling.mask.sum()),
            sampling.acceleration,
            *figures(exact_maps(model), self._inside, survey.signal),
            aliasing / survey.signal,
            detail,
        )
