"""Turn each collapsed volume of a multiband scan into one volume for each of its slices.

Nothing in a header says which slices were excited together, so the groups are confirmed on the
data. Each slice then gets the collapsed lines, with its own single-band reference as its ACS. The
weights that are fitted to that reference do the separation itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import ismrmrd
import numpy as np

from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.multiband.references import SingleBandReferences, series_of
from exact_grappa.assembly.multiband.stack import heights_of, labelled_slices, possible_groupings
from exact_grappa.assembly.volume import AcsLines, LostVolume, Outcome, Volume, VolumeError
from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.limits import check_limit
from exact_grappa.common.settings import MAX_MULTIBAND, Settings
from exact_grappa.core.arrays import Reals
from exact_grappa.core.multiband.group_search import GroupSearch
from exact_grappa.core.multiband.slice_group import SliceGroup
from exact_grappa.core.multiband.slice_grouping import confirmed_groups
from exact_grappa.core.multiband.stated_shift import StatedShift
from exact_grappa.mrd.header import ScanHeader

_MOST_SLICES = 512
"""Confirming the groups compares every reference with every other, which this bounds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SliceReference(AcsLines):
    """The single-band reference of a slice, and its place among the slices excited with it.

    Attributes:
        group: The references of all those slices, and their CAIPI blips.
        member: The place of this slice in the group.
        slices: The slice counter of each member of the group.
        fov_shift: The CAIPI shift as the setting would give it: for the samples as stored.
        displacement: From the position that the collapsed lines carry to this slice's, in mm.
    """

    group: SliceGroup
    member: int
    slices: tuple[int, ...]
    fov_shift: float
    displacement: Reals

    @property
    def counter(self) -> int:
        """The slice counter of this slice."""
        return self.slices[self.member]


def _slice_volume(collapsed: Volume, reference: SliceReference) -> Volume | LostVolume:
    """Return the volume of one slice of a collapsed volume."""
    key, blips = collapsed.key._replace(slice=reference.counter), reference.group.blips
    try:
        own = blips.on(collapsed.sampling.mask)
        if own.slope != blips.slope:
            raise VolumeError("its lines are spaced otherwise than the first repetition's")
        if blips.common and own.origin != blips.origin:
            raise VolumeError(
                "its lines lie between the first repetition's, on which the blips' phase was found"
            )
    except ExactGrappaError as error:
        return LostVolume(key, error)
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(collapsed.head)
    head.idx.slice = key.slice
    head.position[:] = reference.displacement + head.position[:]
    return replace(collapsed, key=key, head=head, acs=reference)


class SliceSeparation:
    """Separates the collapsed volumes of one scan.

    Attributes:
        references: The single-band references, which must be given each repetition first.
    """

    def __init__(self, header: ScanHeader, settings: Settings, report: Report) -> None:
        if settings.undersample:
            raise UsageError("undersample cannot be used on a simultaneous multi-slice scan")
        self._header, self._settings, self._report = header, settings, report
        self._factor = multiband_factor(header, settings)
        self.references = SingleBandReferences(self._factor)
        self._groups: dict[int, list[SliceReference]] = {}
        """The slices of each group, by the slice counter of its collapsed lines."""
        self._grouped_references = self.references.by_slice
        """The references that `_groups` were made from."""
        self._collapsed_counters: set[int] = set()

    def slices_of(self, repetition: list[Outcome]) -> Iterator[Volume | LostVolume]:
        """Yield the slices of one repetition's collapsed volumes, in the order of their keys."""
        if self._grouped_references is not self.references.by_slice:
            self._grouped_references, self._groups = self.references.by_slice, {}
        volumes = [outcome for outcome in repetition if isinstance(outcome, Volume)]
        lost = [outcome for outcome in repetition if isinstance(outcome, LostVolume)]
        if any(volume.key.slice not in self._groups for volume in volumes):
            self._collapsed_counters |= {volume.key.slice for volume in volumes}
            self._collapsed_counters |= {key.slice for key, _ in lost}
            self._check_slice_counts()
            first_of_each = {volume.key.slice: volume for volume in reversed(volumes)}
            self._find_groups(list(first_of_each.values()))

        for key, error in lost:
            group = self._groups.get(key.slice)
            for counter in group[0].slices if group else [key.slice]:
                yield LostVolume(key._replace(slice=counter), error)
        slices = [
            (volume, reference)
            for volume in volumes
            for reference in self._groups[volume.key.slice]
        ]
        slices.sort(key=lambda pair: (pair[1].counter, series_of(pair[0])))
        for volume, reference in slices:
            yield _slice_volume(volume, reference)

    def _check_slice_counts(self) -> None:
        slices, collapsed = len(self.references.by_slice), len(self._collapsed_counters)
        check_limit("the number of single-band references", slices, _MOST_SLICES)
        if slices == collapsed * self._factor:
            return
        text = (
            f"the multiband factor is {self._factor}, but there are single-band references of "
            f"{slices} slices, and collapsed lines of {collapsed}"
        )
        factor, remainder = divmod(slices, collapsed)
        advice = ""
        if not remainder and 2 <= factor <= MAX_MULTIBAND:
            advice = f"If the scan is complete, set multiband={factor}"
        raise self.references.count_error(text, advice)

    def _stated_shift(self, is_conjugated: bool) -> StatedShift:
        """Return what the setting or the header says of the CAIPI shift."""
        sign = -1 if is_conjugated else 1
        if self._settings.fov_shift is not None:
            return StatedShift(self._settings.fov_shift, sign=sign)
        # Siemens' protocols give only the denominator, and converters write 0 for what they lack.
        shift, is_signed = self._header.encodings[0].fov_shift, not self._header.is_siemens
        return StatedShift(shift, "the header", is_signed, bool(shift), sign)

    def _find_groups(self, volumes: list[Volume]) -> None:
        """Find the slices of these collapsed volumes, which have one slice counter each."""
        references = dict(sorted(self.references.by_slice.items()))
        counters, heads = list(references), [head for head, _ in references.values()]
        reference_lines = [lines for _, lines in references.values() if lines]
        if len(reference_lines) < len(references):
            raise ExactGrappaError(
                "the single-band references are undersampled, and have no calibration lines"
            )
        stated = self._stated_shift(volumes[0].readout.conjugated)
        heights = heights_of(heads)
        partitions = possible_groupings(heights, self._factor)
        by_counter = dict(zip(counters, heads, strict=True))
        labelled = np.array([labelled_slices(volume.head, by_counter) for volume in volumes])
        groups = confirmed_groups(
            reference_lines,
            [volume.lines for volume in volumes],
            max((volume.sampling.mask for volume in volumes), key=np.count_nonzero),
            GroupSearch(partitions, labelled, stated),
            heights,
            self._report,
        )
        for volume, (rows, group) in zip(volumes, groups, strict=True):
            members = [
                SliceReference(
                    group.references[member],
                    "single-band",
                    group=group,
                    member=member,
                    slices=tuple(counters[row] for row in rows),
                    fov_shift=stated.sign * group.blips.shift,
                    displacement=np.subtract(heads[row].position, volume.head.position),
                )
                for member, row in enumerate(rows)
            ]
            self._groups.setdefault(volume.key.slice, members)
