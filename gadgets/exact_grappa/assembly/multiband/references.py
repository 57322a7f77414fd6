"""Tell the single-band references of a multiband scan from its collapsed volumes, and keep them.

References come as lines that are flagged as calibration, or as a pass of ordinary imaging lines.
Such a pass is known by having every slice, while collapsed volumes have only some slice counters.
"""

from itertools import groupby
from typing import NamedTuple

import ismrmrd

from exact_grappa.assembly.multiband.first_repetition import REFERENCE_REPETITION
from exact_grappa.assembly.volume import AcsLines, LostVolume, Outcome, Volume
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import find_centre
from exact_grappa.core.multiband.principal_components import (
    PRINCIPAL_COMPONENTS,
    are_principal_components,
)
from exact_grappa.core.multiband.slice_group import check_2d


class SingleBand(NamedTuple):
    """The reference of one slice.

    Attributes:
        head: The header of one of its lines, which gives the position of the slice.
        lines: Its fully sampled lines, or None if it has none.
    """

    head: ismrmrd.AcquisitionHeader
    lines: Lines | None


def series_of(volume: Volume) -> tuple[int, int, int, int]:
    """Return the counters that tell apart the volumes of one slice and repetition."""
    return volume.key.contrast, volume.key.phase, volume.key.set, volume.key.average or 0


def _from_imaging_pass(volume: Volume, earlier: SingleBand | None) -> SingleBand:
    """Take the fully sampled centre of a single-band volume, or else its slice's in-plane ACS."""
    check_2d(volume.sampling.mask)
    centre = find_centre(volume.sampling.mask, volume.sampling.support)
    if centre.any():
        return SingleBand(volume.head, volume.lines.within(centre))
    if volume.acs and not volume.acs.is_scattered:
        return SingleBand(volume.head, volume.acs.lines)
    return SingleBand(volume.head, earlier.lines if earlier else None)


class SingleBandReferences:
    """The latest references of a scan.

    Attributes:
        by_slice: The reference of each slice counter. When references arrive, it is replaced by
            a new dictionary.
    """

    def __init__(self, factor: int) -> None:
        """`factor` is the number of slices that are excited together."""
        self.by_slice: dict[int, SingleBand] = {}
        self._factor = factor
        self._imaging_passes = 0
        self._has_collapsed = False

    def take_from(self, repetition: list[Outcome]) -> list[Outcome]:
        """Keep the references among the outcomes of a repetition.

        Returns:
            The collapsed volumes, and then the lost ones.
        """
        lost = [outcome for outcome in repetition if isinstance(outcome, LostVolume)]
        for key, error in lost:
            if key.repetition == REFERENCE_REPETITION:
                raise error
        self.keep_flagged(repetition)

        collapsed: list[Volume] = []
        has_pass = False
        volumes = sorted((each for each in repetition if isinstance(each, Volume)), key=series_of)
        for _, series in groupby(volumes, series_of):
            by_slice = {volume.key.slice: volume for volume in series}
            if not by_slice.keys() >= self.by_slice.keys():
                collapsed += by_slice.values()
            elif not has_pass:  # Of several contrasts or sets, the first serves all.
                has_pass = True
                self.by_slice = self.by_slice | {
                    counter: _from_imaging_pass(volume, self.by_slice.get(counter))
                    for counter, volume in by_slice.items()
                }
        self._imaging_passes += has_pass
        self._has_collapsed |= bool(collapsed)
        if self._imaging_passes > 1:
            self.check_has_collapsed()
        return [*collapsed, *lost]

    def keep_flagged(self, repetition: list[Outcome]) -> None:
        """Keep those references among some outcomes that are flagged as calibration."""
        flagged: dict[int, SingleBand] = {}
        for outcome in repetition:
            acs = outcome.acs if isinstance(outcome, Volume) else outcome
            if isinstance(acs, AcsLines) and acs.heads:
                head = acs.heads[0]
                flagged.setdefault(head.idx.slice, SingleBand(head, acs.lines))
        if flagged:
            self.by_slice = self.by_slice | flagged

    def check_has_collapsed(self) -> None:
        """Refuse a scan that has had references, but nothing to separate."""
        if self.by_slice and not self._has_collapsed:
            count = len(self.by_slice)
            raise self.count_error(
                f"the multiband factor is {self._factor}, but only {count} slices have lines, and "
                "no repetition has fewer. Either the collapsed lines are missing, or they need "
                f"single-band references of {count * self._factor} slices",
                "If the scan is not simultaneous multi-slice, set multiband=off",
            )

    def count_error(self, finding: str, advice: str) -> ExactGrappaError:
        """Return the error for a wrong number of slices, with advice that suits the lines."""
        if are_principal_components([lines for _, lines in self.by_slice.values() if lines]):
            advice = PRINCIPAL_COMPONENTS
        return ExactGrappaError(f"{finding}. {advice}" if advice else finding)
