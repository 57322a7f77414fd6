"""The volume that `verify` examines, taken in and fitted just as the chain does it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.intake import Intake, PendingVolume
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import ratio
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import as_known
from exact_grappa.core.propagation.linear import Maps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.sos import linearized
from exact_grappa.gadgets.calibrate import fit_volume
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.tools.verify.agreement import Agreement, Finding
from exact_grappa.tools.verify.replicas import noise_at_unit_g, replica_tally

_ROUNDING = 2e-3
"""How far single precision may part g from the noise map."""


@dataclass(frozen=True, eq=False)
class FittedVolume:
    """A fitted volume, and what it was fitted from."""

    pending: PendingVolume
    intake: Intake
    context: Context
    number: int
    """Counts the scan's volumes from 1."""
    volume: CalibratedVolume

    @classmethod
    def of(
        cls, pending: PendingVolume, intake: Intake, context: Context, number: int
    ) -> "FittedVolume":
        """Fit a pending volume."""
        return cls(pending, intake, context, number, fit_volume(pending, intake, number, context))

    @cached_property
    def maps(self) -> Maps:
        """The maps that replicas must match. They share the covariance, so it is taken as known."""
        return exact_maps(as_known(self.volume.model), self.volume.lines)

    @property
    def linear_model(self) -> Model:
        """The reconstruction that the maps describe."""
        return linearized(self.volume.model, self.volume.lines).before_homodyne()


def find_volume(
    messages: Iterable[object],
    context: Context,
    number: int,
    watch: Callable[[PendingVolume, Callable[[], FittedVolume]], None] | None = None,
) -> tuple[FittedVolume, int]:
    """Return the volume of that number, and the number of volumes.

    Volumes are counted as in the chain's output, without those that cannot be made.
    `watch` is given that volume and each later one, with a function that fits it.
    """
    intake, fitted, count = Intake(context), None, 0
    for pending in intake.volumes(messages):
        try:
            if count < number:  # An earlier volume may fix the combination.
                fitted = FittedVolume.of(pending, intake, context, count + 1)
            else:
                pending.calibration.solver.layout(pending.volume.sampling)
        except ExactGrappaError as error:
            intake.reject(pending.volume, error)
            continue
        count += 1
        if count >= number and watch:
            watch(pending, partial(FittedVolume.of, pending, intake, context, count))
    if fitted is None or count < number:
        raise ExactGrappaError(f"there is no volume {number}; the scan has {count}")
    return fitted, count


def against_replicas(model: Model, maps: Maps, count: int, seed: int) -> Agreement:
    """Hold a linear model's noise map against replicas, and its g against that noise map."""
    agreement = replica_tally(model, maps.noise, count, seed).agreement()
    implied, noise = maps.gfactor * noise_at_unit_g(model), maps.noise.astype(float)
    errors = np.nan_to_num(ratio(noise, implied) - (noise != 0), nan=1)
    where = np.unravel_index(abs(errors).argmax(), errors.shape)
    error, limit = float(errors[where]), float(np.copysign(_ROUNDING, errors[where]))
    finding = Finding("g against the noise map", errors.size, error, limit, tuple(map(int, where)))
    return replace(agreement, findings=(*agreement.findings, finding))
