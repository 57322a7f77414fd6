"""From a simultaneous multi-slice scan's finished volumes to one volume for each slice."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.assembly.separate import apart
from exact_grappa.assembly.sorter import Finished, Sorter
from exact_grappa.assembly.volume import AcsLines, Lost, Volume, VolumeError
from exact_grappa.calibration.acs_choice import Pair
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.limits import check_limit
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Ints, Reals
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import find_centre
from exact_grappa.core.multiband.slice_group import Blips, SliceGroup, check_2d
from exact_grappa.core.multiband.slice_grouping import StatedShift, confirmed_groups
from exact_grappa.mrd.header import ScanHeader

_MOST_SLICES = 512
_NOT_COLLAPSED = (
    "the multiband factor is {}, but no repetition has fewer slices than the single-band "
    "references: either those or the collapsed lines are missing. If the scan is not "
    "simultaneous multi-slice, set multiband=off"
)


def multiband_factor(header: ScanHeader, settings: Settings) -> int:
    """Return the number of slices that are excited together."""
    return settings.multiband or max((each.multiband for each in header.encodings[:1]), default=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(AcsLines):
    """The single-band lines of a slice, and its place among those excited with it."""

    group: SliceGroup
    member: int
    slices: tuple[int, ...]
    """The counters of the group."""
    fov_shift: float
    """As the setting would give it: for the samples as they were stored."""
    displacement: Reals
    """From the position that the collapsed lines carry to this slice's, in mm."""

    @property
    def counter(self) -> int:
        """The slice's own."""
        return self.slices[self.member]


class _SingleBand(NamedTuple):
    head: ismrmrd.AcquisitionHeader
    lines: Lines | None
    """None if they hold no fully sampled centre."""


def _single_band(volume: Volume, earlier: _SingleBand | None) -> _SingleBand:
    """Return the lines to calibrate on: the volume's own, or else its slice's in-plane ACS."""
    check_2d(volume.sampling.mask)
    if (centre := find_centre(volume.sampling.mask, volume.sampling.support)).any():
        return _SingleBand(volume.head, volume.lines.within(centre))
    flagged = volume.acs.lines if volume.acs and not volume.acs.scattered else None
    return _SingleBand(volume.head, flagged or (earlier and earlier.lines))


def _partitions(heads: list[ismrmrd.AcquisitionHeader], factor: int) -> list[Ints]:
    """Return ways to group slices: spread over the stack, by position or counter; or adjacent."""
    heights = np.array([head.position for head in heads]) @ np.array(heads[0].slice_dir)
    by_height = np.argsort(heights, kind="stable")
    orders = by_height, np.arange(len(heads)), by_height[::-1]
    ways = [*(order.reshape(factor, -1).T for order in orders), by_height.reshape(-1, factor)]
    return list({frozenset(map(tuple, way.tolist())): way for way in ways}.values())


def _repetition(item: Finished) -> int:
    assert item.key is not None
    return item.key.repetition


def _series(volume: Volume) -> tuple[int, ...]:
    return volume.key[2:]


class SliceSeparation:
    """Pairs each slice of a collapsed volume with its reference."""

    def __init__(
        self,
        header: ScanHeader,
        settings: Settings,
        sorter: Sorter,
        screen: Callable[[Volume], Volume | Lost],
        warn: Callable[[str], None],
    ) -> None:
        """`screen` checks a collapsed volume before it is used."""
        if settings.undersample:
            raise UsageError("undersample cannot be used on a simultaneous multi-slice scan")
        self.extra_volumes = 0
        """How many more volumes the scan has than the sorter counts."""
        self._header, self._settings, self._sorter = header, settings, sorter
        self._screen, self._warn = screen, warn
        self._factor = multiband_factor(header, settings)
        self._single_band: dict[int, _SingleBand] = {}
        self._groups: dict[int, list[Reference]] = {}
        """By the slice counter of the collapsed lines."""
        self._counters: set[int] = set()
        """Those that collapsed lines have had, also of volumes that were left out."""
        self._single_band_passes = 0
        self._has_collapsed = False

    def _stated_shift(self) -> StatedShift:
        sign = -1 if self._sorter.readout and self._sorter.readout.conjugated else 1
        if self._settings.fov_shift is not None:
            return StatedShift(self._settings.fov_shift, sign=sign)
        # Siemens' protocols give only the denominator, and converters write 0 for what they lack.
        value, signed = self._header.encodings[0].fov_shift, not self._header.is_siemens
        return StatedShift(value, "the header", signed, bool(value), sign)

    def _check_counts(self) -> None:
        slices, collapsed = len(self._single_band), len(self._counters)
        check_limit("the number of single-band references", slices, _MOST_SLICES)
        if slices != collapsed * self._factor:
            remedy = f". If not, set multiband={slices // collapsed}" * (slices % collapsed == 0)
            raise ExactGrappaError(
                f"the multiband factor is {self._factor}, but there are single-band references of "
                f"{slices} slices, and collapsed lines of {collapsed}; some may be missing" + remedy
            )

    def _confirm(self, volumes: list[Volume]) -> None:
        """Find the groups of these volumes, which have one slice counter each."""
        counters = sorted(self._single_band)
        heads = [self._single_band[counter].head for counter in counters]
        references = [lines for at in counters if (lines := self._single_band[at].lines)]
        if len(references) < len(counters):
            raise ExactGrappaError(
                "the single-band references are undersampled, and have no calibration lines"
            )
        labelled = np.array([[not apart(v.head, head) for head in heads] for v in volumes])
        for row, volume in zip(labelled, volumes, strict=True):
            if row.sum() != 1:
                row[:] = np.equal(counters, volume.key.slice)
        found = confirmed_groups(
            references,
            [volume.lines for volume in volumes],
            max((volume.sampling.mask for volume in volumes), key=np.count_nonzero),
            _partitions(heads, self._factor),
            labelled,
            stated := self._stated_shift(),
            self._warn,
        )
        for volume, (members, group) in zip(volumes, found, strict=True):
            references_of_group = [
                Reference(
                    group.references[member],
                    "single-band",
                    group=group,
                    member=member,
                    slices=tuple(counters[at] for at in members),
                    fov_shift=stated.sign * group.blips.shift,
                    displacement=np.subtract(heads[at].position, volume.head.position),
                )
                for member, at in enumerate(members)
            ]
            self._groups.setdefault(volume.key.slice, references_of_group)

    def _keep(self, single_band: dict[int, _SingleBand]) -> None:
        if single_band:
            self._single_band |= single_band
            self._groups.clear()

    def _collapsed(self, items: list[Finished]) -> list[Volume]:
        """Keep the references among a repetition's items, and return the other volumes."""
        volumes = sorted((item for item in items if isinstance(item, Volume)), key=_series)
        # Of several contrasts or sets, the first serves all.
        flagged = (item.acs if isinstance(item, Volume) else item for item in items[::-1])
        self._keep(
            {
                acs.heads[0].idx.slice: _SingleBand(acs.heads[0], acs.lines)
                for acs in flagged
                if isinstance(acs, AcsLines) and acs.heads
            }
        )
        for item in items:
            for warning in () if isinstance(item, Lost) else item.warnings:
                self._warn(warning)
        collapsed: list[Volume] = []
        passes: list[int] = []
        for _, alike in groupby(volumes, _series):
            series = {volume.key.slice: volume for volume in alike}
            if series.keys() >= self._single_band.keys():
                if not passes:
                    known = self._single_band
                    self._keep({at: _single_band(v, known.get(at)) for at, v in series.items()})
                passes.append(len(series))
            else:
                collapsed += series.values()
        self.extra_volumes -= sum(passes)
        self._single_band_passes += bool(passes)
        self._has_collapsed |= bool(collapsed)
        if self._single_band_passes > 1:
            self.close()
        return collapsed

    def _slice(self, volume: Volume, reference: Reference) -> Pair | Lost:
        key, blips = volume.key._replace(slice=reference.counter), reference.group.blips
        try:
            own = Blips.of(volume.sampling.mask, blips.shift)
            if own.slope != blips.slope:
                raise VolumeError("its lines are spaced otherwise than the first repetition's")
        except ExactGrappaError as error:
            return Lost(key, error)
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(volume.head)
        head.idx.slice, head.position[:] = key.slice, reference.displacement + head.position[:]
        lines = own.applied(volume.lines, -reference.member)
        return replace(volume, key=key, head=head, lines=lines, acs=None), reference

    def _separated(self, items: list[Finished]) -> Iterator[Pair | Lost]:
        screened = [self._screen(volume) for volume in self._collapsed(items)]
        screened += [item for item in items if isinstance(item, Lost)]
        volumes = [item for item in screened if isinstance(item, Volume)]
        if any(volume.key.slice not in self._groups for volume in volumes):
            self._counters |= {item.key.slice for item in screened}
            self._check_counts()
            self._confirm(list({volume.key.slice: volume for volume in volumes[::-1]}.values()))
        for key, error in (item for item in screened if isinstance(item, Lost)):
            lost = self._groups[key.slice][0].slices if key.slice in self._groups else [key.slice]
            self.extra_volumes += len(lost) - 1
            yield from (Lost(key._replace(slice=counter), error) for counter in lost)
        self.extra_volumes += (self._factor - 1) * len(volumes)
        slices = [(volume, each) for volume in volumes for each in self._groups[volume.key.slice]]
        slices.sort(key=lambda pair: (pair[1].counter, _series(pair[0])))
        yield from (self._slice(*pair) for pair in slices)

    def add(self, items: Iterable[Finished]) -> Iterator[Pair | Lost]:
        """Take what the sorter has finished, and give the slices in the order of their counters."""
        for _, repetition in groupby(items, _repetition):
            yield from self._separated(list(repetition))

    def close(self) -> None:
        """Refuse a scan that has had nothing to separate."""
        if self._single_band and not self._has_collapsed:
            raise ExactGrappaError(_NOT_COLLAPSED.format(self._factor))
