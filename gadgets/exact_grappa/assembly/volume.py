"""One volume: its lines while they arrive, and the clean result."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.assembly.buffer import NO_LINES, LineBuffer, counters_of
from exact_grappa.assembly.epi.correction import Turns, correct_ghosts, interleaved
from exact_grappa.assembly.epi.trains import Trains
from exact_grappa.assembly.geometry import COUNTER_NAMES, Geometry
from exact_grappa.assembly.layout import Centres, Layouts
from exact_grappa.assembly.readout import Echo, Readout
from exact_grappa.assembly.stored import Line, Received, StoredLines
from exact_grappa.assembly.trajectory import grid_origin, origin_doubts
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Complexes, Ints
from exact_grappa.core.kspace.lines import Lines, among, line_codes
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.mrd.header import ScanHeader

SEPARATE_MODES = ("separate", "external")
_BESIDE = 8
"""Embedded lines lie no further than this outside the lattice."""
_COPIES, _UNRELATED = 1e-10, 0.25


class VolumeError(ExactGrappaError):
    """One volume cannot be made, which says nothing against the scan's others."""


class VolumeKey(NamedTuple):
    """The counters that tell volumes apart."""

    repetition: int
    slice: int
    contrast: int
    phase: int
    set: int

    def __str__(self) -> str:
        named = [f"{name} {value}" for name, value in zip(self._fields, self, strict=True) if value]
        return ", ".join(named) or "repetition 0"


class Lost(NamedTuple):
    """A volume that cannot be made, and why."""

    key: VolumeKey
    error: ExactGrappaError


@dataclass(frozen=True, eq=False)
class AcsLines:
    """The lines that calibrate a volume, averaged, and where they came from."""

    lines: Lines
    kind: str
    """embedded, separate, centre (found without flags) or time average."""
    key: VolumeKey | None = None
    """The volume that brought them."""
    heads: tuple[ismrmrd.AcquisitionHeader, ...] = ()
    """Those of the first and the last line of a separate ACS."""
    warnings: tuple[str, ...] = ()
    """Those of an ACS that came without a volume."""

    @property
    def embedded(self) -> bool:
        """Whether they were flagged within their volume's image, and so lie at its positions."""
        return self.kind == "embedded"

    @property
    def scattered(self) -> bool:
        """Whether they are a lattice, which only several frames together can fill."""
        at = self.lines.positions
        steps = np.eye(2, dtype=int)[np.ptp(at, axis=0) > 0]
        return self.embedded and not all(among(at + step, at).any() for step in steps)


@dataclass(frozen=True, eq=False)
class Volume:
    """A finished volume, whatever form it arrived in."""

    key: VolumeKey
    head: ismrmrd.AcquisitionHeader
    """The first imaging line's, for position and directions."""
    lines: Lines
    """Averaged, at their positions in the matrix."""
    sampling: Sampling
    shutter: bool
    geometry: Geometry
    band: tuple[float, float]
    """The readout frequencies that every line has, in cycles per plane."""
    acs: AcsLines | None
    warnings: tuple[str, ...]
    specimens: tuple[tuple[Line, Complexes], ...]
    """Some imaging lines before their transform, at raw counters, if the readout is cropped."""
    turns: Turns | None = None
    """In EPI, at the lines' positions in the matrix."""
    echoes: tuple[Echo, ...] = ()
    """The samples that each kind of its lines brings to the FFT."""

    @property
    def flagged(self) -> Bools:
        """The (z, y) lines of its embedded ACS."""
        if self.acs and self.acs.embedded and not self.acs.scattered:
            return self.acs.lines.mask(self.sampling.mask.shape)
        return np.zeros_like(self.sampling.mask)


def _mismatch(first: Lines, second: Lines) -> float:
    """Return the power of the difference where both have a line, relative to their own power."""
    shared = [
        a.subset(among(a.positions, b.positions)) for a, b in ((first, second), (second, first))
    ]
    distinct = (lines.averaged(np.ones(len(lines.positions)))[0] for lines in shared)
    a, b = (
        lines.slab(slice(None))[:, line_codes(lines.positions).argsort()].astype(complex)
        for lines in distinct
    )
    return float(np.vdot(a - b, a - b).real / ((np.vdot(a, a) + np.vdot(b, b)).real or 1))


@dataclass(eq=False)
class CalibrationOnly:
    """A volume's calibration-only lines while they arrive."""

    buffer: LineBuffer
    first: ismrmrd.AcquisitionHeader
    last: ismrmrd.AcquisitionHeader


class OpenVolume:
    """A volume that may still get lines."""

    def __init__(
        self, key: VolumeKey, header: ScanHeader, layouts: Layouts, trains: Trains | None
    ) -> None:
        self.key, self._layouts, self._trains = key, layouts, trains
        self._header, self._encoding = header, header.encodings[0]
        self.imaging = LineBuffer(self._encoding.flat)
        self.calibration_only: CalibrationOnly | None = None
        self.head: ismrmrd.AcquisitionHeader | None = None
        self.readout: Readout | None = None
        """That of its imaging lines."""
        self.polarities: set[int] = set()
        self.nbytes = 0
        self.fingerprints: Ints = np.zeros(0, np.uint64)
        """Those of all its lines, once it is finished."""

    def draft(self) -> "OpenVolume":
        """Return a copy of what has arrived. Any thread may finish it, with no effect on this."""
        draft, epi = copy(self), bool(self._trains)
        # Ghost correction writes to the planes, and sets the trains' anchor.
        draft.imaging, draft._trains = self.imaging.draft(writable=epi), copy(self._trains)
        draft.polarities = self.polarities.copy()
        if block := self.calibration_only:
            draft.calibration_only = replace(block, buffer=block.buffer.draft(writable=epi))
        return draft

    @property
    def has_flagged_lines(self) -> bool:
        """Whether any line is flagged as calibration."""
        return bool(self.calibration_only) or any(line.flagged for line in self.imaging.records)

    @property
    def _centres(self) -> Centres:
        if self.head and self._header.is_siemens:
            # This converter's header ignores partial Fourier; the lines carry the true centres.
            return self.head.idx.user[6], self.head.idx.user[5]
        return 0, 0

    def is_complete(self) -> bool:
        """Say whether the volume has every line that the header leads one to expect."""
        if len({line.average for line in self.imaging.records}) < self._encoding.averages:
            return False
        counters = counters_of(self.imaging.records)
        return self._layouts.is_complete(self._encoding, self._centres, counters)

    def _calibration_readout(self, readout: Readout, block: CalibrationOnly) -> Readout:
        if readout.ramps:  # A FLASH calibration is evenly sampled, and need not have a flag for it.
            lines = block.buffer.records
            epi = any(line.echo.reverse for line in lines) or interleaved(
                self.imaging.records, lines
            )
            readout = readout.at(block.first) if epi else replace(readout, ramps=None)
        if not 0 < (space := block.first.encoding_space_ref) < len(self._header.encodings):
            return readout
        own = self._header.encodings[space]
        for axis, name in enumerate("zy"):
            fov, imaging_fov = own.encoded.fov[axis], self._encoding.encoded.fov[axis]
            encoded = min(own.encoded.matrix[axis], self._encoding.encoded.matrix[axis]) > 2
            if encoded and fov and imaging_fov and abs(fov / imaging_fov - 1) > 0.01:
                raise ExactGrappaError(
                    f"along {name}, the calibration scan's field of view is {fov:g} mm and the "
                    f"image's is {imaging_fov:g} mm; GRAPPA needs them equal"
                )
        return readout.in_space(own, self._encoding, block.buffer.records[0].echo.samples)

    def _is_separate(self, imaging: Received, extra: Received, space: int) -> bool:
        """Say whether the calibration-only lines are a scan of their own, whatever the header."""
        mode = self._encoding.calibration_mode
        if mode in SEPARATE_MODES or (self.head and self.head.encoding_space_ref != space):
            return True
        if self._trains and not interleaved(imaging.records, extra.records):
            return True
        own, theirs = extra.lines.positions, imaging.lines.positions
        low, high = theirs.min(axis=0), theirs.max(axis=0)
        if ((own < low - _BESIDE) | (own > high + _BESIDE)).any(axis=1).all():
            return True
        stated = mode in ("embedded", "interleaved")
        if among(own, theirs).any():
            # With counters of their own, they resemble nothing at their apparent positions.
            return _mismatch(extra.lines, imaging.lines) > (_UNRELATED if stated else _COPIES)
        echoes = {line.echo for line in imaging.records}
        return not stated and not any(line.echo in echoes for line in extra.records)

    def _check_counters(self, imaging: Received) -> bool:
        """Refuse lines that their counters do not place. Say whether any recur."""
        records = imaging.records
        if not records:
            raise VolumeError("its imaging lines hold only zeros")
        recur = len({line[:3] for line in records}) < len(records)
        if not recur and len({line[:2] for line in records[:2]}) > 1:
            return False
        constant = np.ptp(imaging.lines.positions, axis=0) == 0
        unset = constant & (np.array(self._encoding.encoded.matrix[:2]) > 2)
        if unset.any() and (recur or (constant.all() and len(records) > self._encoding.averages)):
            names = " and ".join(np.array(COUNTER_NAMES)[unset])
            raise VolumeError(
                f"all {len(records)} imaging lines have the same counter {names}, so their place "
                "in k-space is unknown; set the counters, with labels in a Pulseq sequence"
            )
        return recur

    def _correct_ghosts(
        self, imaging: Received, extra: Received, readouts: tuple[Readout, Readout]
    ) -> tuple[Turns | None, list[str]]:
        if not self._trains:
            return None, []
        limit, middle = self._encoding.limits[1], self._encoding.encoded.matrix[1] // 2
        centre = self._centres[1] or (limit and limit.centre) or middle
        return correct_ghosts(imaging, extra, readouts, self._trains, centre)

    def finish(self, readout: Readout, stored: StoredLines) -> Volume | AcsLines | None:
        """Return the volume, or only its calibration if it has no imaging lines."""
        block = self.calibration_only
        space = block.first.encoding_space_ref if block else 0
        heads = (block.first, block.last) if block else ()
        extra_readout = self._calibration_readout(readout, block) if block else readout
        extra, extra_tracks = block.buffer.finish(extra_readout) if block else NO_LINES
        imaging, tracks = self.imaging.finish(self.readout or readout)
        self.fingerprints = np.concatenate([imaging.fingerprints, extra.fingerprints])
        if self.head:
            apart = self._encoding.calibration_mode in SEPARATE_MODES
            stored.decide(imaging, *(() if apart else (extra,)))
        if block:
            grid_origin(extra_tracks[~extra.blank], extra.lines.positions[~extra.blank], False)
            extra = stored.acquired(extra, calibration_only=True)
        readouts = self.readout or readout, extra_readout
        if self.head is None:
            doubts = self._correct_ghosts(imaging, extra, readouts)[1]
            lines = extra.lines.averaged(np.ones(len(extra.records)))[0]
            alone = AcsLines(lines, "separate", self.key, heads, tuple(doubts))
            return alone if extra.records else None

        counters, blank = imaging.lines.positions, imaging.blank
        required = self._encoding.trajectory == "other" and not blank.all()
        tracked = required or tracks.any()
        origin = grid_origin(tracks[~blank], counters[~blank], required) if tracked else None
        zeros = counters[blank & bool(stored.zero_lines)]
        imaging = stored.acquired(imaging)
        recur = self._check_counters(imaging)
        turns, doubts = self._correct_ghosts(imaging, extra, readouts)
        separate = bool(extra.records) and self._is_separate(imaging, extra, space)
        acs = self._acs(imaging, extra.lines, heads if separate else ())

        lines, records, variance = imaging.lines, imaging.records, imaging.variance(readout)
        if extra.records and not separate:
            # Where an imaging line exists, a calibration line may be a copy, noise and all.
            extra = extra.subset(~among(extra.lines.positions, lines.positions))
            lines, records = lines + extra.lines, records + extra.records
            variance = np.concatenate([variance, extra.variance(extra_readout)])
        layout = self._layouts.of(
            self._encoding, readout, self._centres, lines.positions, zeros, variance
        )
        if layout is None:
            raise VolumeError("no line lies within the reconstructed matrix")
        lines = lines.moved(layout.shift).subset(layout.resolved)
        if acs and acs.embedded:
            acs = replace(acs, lines=acs.lines.moved(layout.shift))

        echoes = [readout.used(echo) for echo in {line.echo for line in records}]
        low = max(echo.first for echo in echoes) / readout.length
        high = min(echo.first + echo.samples - 1 for echo in echoes) / readout.length
        shape = layout.sampling.mask.shape
        doubts += self._doubts(shape[0], recur)
        if readout.ramps and stored.zero_ends:
            doubts.append(
                "ramp-sampled lines end in zeros, whose noise the maps count all the same"
            )
        if origin is not None:
            doubts += origin_doubts(
                origin, np.array(shape) // 2 - layout.shift, counters, echoes[0]
            )
        return Volume(
            self.key,
            self.head,
            lines.averaged(np.ones(len(lines.positions)))[0] if layout.recur else lines,
            layout.sampling,
            layout.shutter,
            layout.geometry,
            (low, high),
            acs,
            tuple(doubts),
            tuple((imaging.records[index], data) for index, data in imaging.specimens.items()),
            turns and turns._replace(positions=turns.positions + layout.shift),
            tuple(sorted(set(echoes))),
        )

    def _doubts(self, partitions: int, recur: bool) -> Iterator[str]:
        if partitions == 1 and (depth := self._encoding.encoded.matrix[0]) > 2:
            yield f"the encoded z is {depth}, but the lines lie in one partition; taken as 2D"
        if recur:
            yield (
                "some lines recur with the same counters, and are averaged; if they belong to "
                "different images, set their slice, contrast, phase, set or repetition"
            )
        if len(self.polarities) > 1 and not self._trains:
            yield (
                "the readout alternates within a volume, and no phase correction is applied; "
                "if this is EPI, expect ghosts, and set the header's trajectory to epi"
            )

    def _acs(
        self, imaging: Received, extra: Lines, separate: tuple[ismrmrd.AcquisitionHeader, ...]
    ) -> AcsLines | None:
        """Return the volume's own ACS. `separate` has the heads of a block of its own."""
        if not (extra.pieces or any(line.flagged for line in imaging.records)):
            return None
        flagged, at = np.array([line.flagged for line in imaging.records]), imaging.lines.positions
        if extra.pieces:
            low, high = extra.positions.min(axis=0), extra.positions.max(axis=0)
            between = ((at >= low) & (at <= high)).all(axis=1)
            repeated = among(at, extra.positions)
            if separate and (repeated.any() or not between.any()):
                flagged = np.zeros_like(flagged)  # The ACS is a block of its own.
            else:  # Where only the lines between the lattice are flagged, the lattice joins them.
                flagged = (flagged if flagged.any() else between) & ~repeated
        lines = imaging.lines.subset(flagged) + extra
        kind = "separate" if separate else "embedded"
        return AcsLines(lines.averaged(np.ones(len(lines.positions)))[0], kind, self.key, separate)
