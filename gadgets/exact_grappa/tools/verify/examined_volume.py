"""Find the volume that `verify` examines, and fit it just as the chain does.

The scan takes the same path as in `replay`, so the maps that are checked are those that a user
gets. Volumes after the examined one are counted, but not fitted.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import Fit, preview
from exact_grappa.calibration.scan_path import FittedVolume, ScanPath
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.bias import without_prescan_correction
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.sos import linearized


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
    def chosen(self) -> ChosenVolume:
        """What went into the fit: the volume, its ACS and its noise."""
        return self.fitted.chosen

    @property
    def volume(self) -> Volume:
        """The volume as it was assembled, on the physical coils."""
        return self.chosen.volume

    @property
    def fit(self) -> Fit:
        """The model, and how it was found."""
        return self.fitted.fit

    @property
    def model(self) -> Model:
        """The weights, the coil combination and the noise."""
        return self.fit.model

    @property
    def model_lines(self) -> Lines:
        """The volume's lines as the model takes them: after any coil compression and filter."""
        return self.fitted.lines

    @cached_property
    def maps(self) -> NoiseMaps:
        """The maps that pseudo-replicas must match.

        Replicas are drawn from the measured noise covariance. For them it is thus exact, and the
        correction for a short prescan is left out.
        """
        return exact_maps(without_prescan_correction(self.model), self.model_lines)

    @property
    def linear_model(self) -> Model:
        """The linear reconstruction that the maps describe.

        A sum of squares is linearized about the volume's own signal. Homodyne stops at the weighted
        complex image.
        """
        return linearized(self.model, self.model_lines).before_homodyne()


Watcher = Callable[[ChosenVolume, Callable[[], ExaminedVolume]], None]
"""Is shown a volume, together with a function to call if it needs that volume's fit."""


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
    path = ScanPath(context)

    def examine(chosen: ChosenVolume) -> ExaminedVolume:
        return ExaminedVolume(path.fit(chosen), path.settings)

    examined, count = None, 0
    for chosen in path.chosen_volumes(messages):
        try:
            if count < number:  # An earlier volume may fix the combination, so it is fitted too.
                examined = examine(chosen)
            else:  # To count a later volume, it is enough to know that it could be fitted.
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
