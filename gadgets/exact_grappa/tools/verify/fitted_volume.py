"""The volume that `verify` examines, taken in and fitted just as the chain does it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import preview
from exact_grappa.calibration.scan_path import FittedVolume, ScanPath
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import safe_divide
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import without_prescan_correction
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.sos import linearized
from exact_grappa.tools.verify.agreement import Agreement, Finding
from exact_grappa.tools.verify.replicas import noise_at_unit_g, replica_tally

_ROUNDING = 2e-3
"""How far single precision may part g from the noise map."""


@dataclass(frozen=True, eq=False)
class ExaminedVolume:
    """A volume whose maps are checked.

    Attributes:
        fitted: The volume with its model, just as the chain makes it.
        settings: The settings that it was fitted with.
    """

    fitted: FittedVolume
    settings: Settings

    @property
    def model(self) -> Model:
        """Its weights, coil combination and noise."""
        return self.fitted.fit.model

    @cached_property
    def maps(self) -> NoiseMaps:
        """The maps that replicas must match. They share the covariance, so it is taken as known."""
        return exact_maps(without_prescan_correction(self.model), self.fitted.lines)

    @property
    def linear_model(self) -> Model:
        """The linear reconstruction that the maps describe."""
        return linearized(self.model, self.fitted.lines).before_homodyne()


Watcher = Callable[[ChosenVolume, Callable[[], ExaminedVolume]], None]
"""Is shown a volume before its fit, together with a function that fits it."""


def find_volume(
    messages: Iterable[object], context: Context, number: int, watch: Watcher | None = None
) -> tuple[ExaminedVolume, int]:
    """Read a scan, and return one of its volumes and the number of volumes.

    Args:
        messages: The acquisitions of the scan.
        context: Its header and settings.
        number: The volume that is wanted. Volumes are counted from 1 as in the chain's output, so
            without those that cannot be made.
        watch: Is shown that volume, and each later one.
    """
    path, examined, count = ScanPath(context), None, 0

    def examine(chosen: ChosenVolume) -> ExaminedVolume:
        return ExaminedVolume(path.fit(chosen), path.settings)

    for chosen in path.chosen_volumes(messages):
        try:
            if count < number:  # An earlier volume may fix the combination, so it is fitted too.
                examined = examine(chosen)
            else:
                preview(chosen.volume.kspace, chosen.acs_for_fit, chosen.noise, path.settings)
        except ExactGrappaError as error:
            path.leave_out(chosen, error)
            continue
        count += 1
        if count >= number and watch:
            watch(chosen, partial(examine, chosen))
    if examined is None or count < number:
        raise ExactGrappaError(f"there is no volume {number}; the scan has {count}")
    return examined, count


def against_replicas(model: Model, maps: NoiseMaps, count: int, seed: int) -> Agreement:
    """Hold a linear model's noise map against replicas, and its g against that noise map."""
    agreement = replica_tally(model, maps.noise, count, seed).agreement()
    implied, noise = maps.gfactor * noise_at_unit_g(model), maps.noise.astype(float)
    errors = np.nan_to_num(safe_divide(noise, implied) - (noise != 0), nan=1)
    where = np.unravel_index(abs(errors).argmax(), errors.shape)
    error, limit = float(errors[where]), float(np.copysign(_ROUNDING, errors[where]))
    finding = Finding("g against the noise map", errors.size, error, limit, tuple(map(int, where)))
    return replace(agreement, findings=(*agreement.findings, finding))
