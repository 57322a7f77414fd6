"""Fit the first volume of each slice while the rest of its repetition is still arriving.

A volume is finished only when its repetition ends, and fitting all slices then would delay the
first images. So a volume that is likely to be finished is assembled and fitted at once, in the
background, and the results are simply left in the store. When the volume is finished, the same
functions are called again. If their arguments are the same, the store has the answer. If not, only
time was lost.

A collapsed multiband volume is fitted with the group that its header suggests, if the references
are flagged.
"""

import math
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial

from exact_grappa.assembly.assemble import assemble, learn_conventions
from exact_grappa.assembly.collection.collected import LikelyFinished, VolumeLines
from exact_grappa.assembly.collection.slice_matching import distance_apart
from exact_grappa.assembly.multiband.early_group import early_slices
from exact_grappa.assembly.multiband.polarity import with_polarity_of_references
from exact_grappa.assembly.steps.draft import Conventions
from exact_grappa.assembly.volume import Outcome, Volume
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.noise.choice import NoiseChoice
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.common.threads import in_background, width_for, working


class FitsAhead:
    """The background fits of one scan. Only volumes with a flagged ACS and a prescan get one."""

    def __init__(self, context: Context, settings: Settings) -> None:
        self._context, self._settings = context, settings
        self._fits: list[Future[None]] = []
        self._conventions = Conventions()
        self._noise = NoiseChoice(context, settings.noise_source, report=lambda _: None)
        """Its own, so that the real choice is made and reported at its usual time."""
        self._choosing_noise = threading.Lock()
        self._has_wrong_guess = False
        """Whether a guess at a multiband group has failed. The others would fail too."""

    def start(self, likely: LikelyFinished) -> None:
        """Begin to fit a volume, if it is small and the fit is likely to be used."""
        if self._is_worthwhile(likely):
            with suppress(ExactGrappaError):  # If the fault is real, it is raised in its turn.
                volumes = dict.fromkeys([likely.volume, *likely.references])
                known = with_polarity_of_references(self._conventions, likely.references)
                self._conventions = learn_conventions(known, volumes)
                self._fits.append(in_background(partial(self._fit, likely, self._conventions)))

    def finish(self) -> None:
        """Drop the fits that have not begun, and wait for the others."""
        wait([begun for begun in self._fits if not begun.cancel()])
        self._fits.clear()

    def _is_worthwhile(self, likely: LikelyFinished) -> bool:
        context, lines = self._context, likely.volume
        may_have_prescan = context.noise or likely.prescan or context.header.noise_ids
        if not may_have_prescan or self._settings.noise_source == "mad":
            return False
        if self._settings.undersample or self._has_wrong_guess:
            return False
        assert lines.head
        is_elsewhere = any(distance_apart(head, lines.head) for head in lines.calibration_heads)
        if is_elsewhere and not likely.references:
            return False  # The ACS will go to another slice.
        acquired = len(lines.imaging.records) * lines.readout.planes
        voxels = math.prod(context.header.encodings[0].recon.matrix)
        return width_for(8 * lines.head.active_channels * max(acquired, voxels)) > 1

    def _volumes(self, likely: LikelyFinished, conventions: Conventions) -> list[Volume]:
        """Assemble a volume, and return it or its likely slices."""

        def outcomes_of(lines: VolumeLines) -> tuple[Outcome, ...]:
            return assemble(lines, conventions, self._settings.support).outcomes

        if not likely.references:
            return [each for each in outcomes_of(likely.volume)[:1] if isinstance(each, Volume)]
        try:
            return early_slices(likely.volume, likely.references, self._settings, outcomes_of)
        except ExactGrappaError:
            self._has_wrong_guess = True
            raise

    def _fit(self, likely: LikelyFinished, conventions: Conventions) -> None:
        with suppress(ExactGrappaError), working(self._settings.threads):
            for volume in self._volumes(likely, conventions):
                if not volume.acs or volume.acs.is_scattered:
                    return
                with self._choosing_noise:
                    noise = self._noise.measured(volume, likely.prescan)
                if noise:
                    ChosenVolume(volume, volume.acs, noise).fit(self._settings, earlier=None)
