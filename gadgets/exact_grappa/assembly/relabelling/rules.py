"""Decide from the headers of some lines whether they hide images, and which counter those get.

Images are hidden in two ways. A sequence may number them with one of Siemens' free counters, Ida to
Ide. And under the XA software, the echoes of a multi-echo scan may all have echo counter 0.

A line's *place* is its volume's counters, with its ky, kz and average. Hidden images show
themselves by filling the same places more than once.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import HeadRecords
from exact_grappa.mrd.flag_table import FREE_COUNTERS
from exact_grappa.mrd.header import Encoding
from exact_grappa.mrd.siemens_header import SPARE_COUNTERS, SiemensHeader

_KZ_KY = ("kspace_encode_step_2", "kspace_encode_step_1")
_PLACE = (*VolumeKey._fields, *_KZ_KY, "average")
_WHOLE_IMAGE = 0.75
"""The share of a volume's places that a whole image fills. It is 1 but for a few lost lines, while
each of two shots fills a half, and a little more if they share the centre of k-space."""
_TOO_DENSE = 1.5
"""How many times more lines than its acceleration allows a volume must have to be suspect. One
image has about 1, and two images on interleaved lattices have 2."""

_IMAGING = 0
_CALIBRATION = 1
_SURFACE_COIL = 2
_OTHER = 3
"""The kinds of line. Lines of different kinds may share a place without hiding anything."""


def _kinds(heads: HeadRecords) -> Ints:
    """Return the kind of each line, (line,)."""

    def has(mask: int) -> Bools:
        return (heads["flags"] & np.uint64(mask)) > 0

    only_calibrates = has(flags.CALIBRATION_ONLY) & ~has(flags.CALIBRATION_AND_IMAGING)
    kinds = [_OTHER, _CALIBRATION, _SURFACE_COIL]
    return np.select([has(flags.NEVER_IN_IMAGE), only_calibrates, has(flags.SURFACE_COIL)], kinds)


def is_imaging(heads: HeadRecords) -> Bools:
    """Mark the imaging lines, (line,)."""
    return np.equal(_kinds(heads), _IMAGING)


def _columns(heads: HeadRecords, counters: tuple[str, ...]) -> Ints:
    """Return the values of some counters, (line, counter)."""
    return np.column_stack([heads["idx"][counter] for counter in counters]).astype(int)


def _numbered(*columns: Ints) -> Ints:
    """Give equal numbers, from 0, to the lines that agree in all these columns, (line,)."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


@dataclass
class Relabelling:
    """How the counters of a scan's lines are changed.

    Attributes:
        targets: For each free counter that tells images apart, by its index, the counter that
            gets its value.
        echo_count: The number of echoes that share each place.
        echo_kinds: The kinds of line that are given an echo counter, by their order of arrival.
    """

    targets: dict[int, str] = field(default_factory=dict)
    echo_count: int = 1
    echo_kinds: tuple[int, ...] = ()
    _next_echo: Counter[tuple[int, ...]] = field(default_factory=Counter)
    """For each kind and place that still lacks an echo, the number of echoes so far."""

    def __bool__(self) -> bool:
        return bool(self.targets or self.echo_kinds)

    def apply(self, heads: HeadRecords) -> HeadRecords:
        """Return a changed copy of the next lines' headers. Each line must be given only once."""
        heads = heads.copy()
        counters, kinds = heads["idx"], _kinds(heads)
        taken = [*self.targets.values(), *(["contrast"] if self.echo_kinds else [])]
        for counter in taken:
            if counters[counter][kinds == _IMAGING].any():
                raise ExactGrappaError(
                    f"the scan begins to use the counter {counter}, which has been given to images "
                    "that had no counter; state its range in the header's encodingLimits"
                )
        for index, counter in self.targets.items():
            counters[counter] = counters["user"][:, index]
        if self.echo_kinds:
            places = np.column_stack([kinds, _columns(heads, _PLACE)])
            for row in np.flatnonzero(np.isin(kinds, self.echo_kinds)):
                counters["contrast"][row] = self._take_echo(tuple(places[row].tolist()))
        return heads

    def _take_echo(self, place: tuple[int, ...]) -> int:
        echo = self._next_echo.pop(place, 0)
        if echo + 1 < self.echo_count:
            self._next_echo[place] = echo + 1
        return echo


def find_relabelling(
    heads: HeadRecords, siemens: SiemensHeader, encoding: Encoding
) -> tuple[Relabelling, list[Diagnostic]]:
    """Find the hidden images among the lines of one repetition.

    Args:
        heads: The lines' headers, in their order of arrival.
        siemens: The counters that the header announces.
        encoding: The encoding of the imaging lines.

    Returns:
        The relabelling for the whole scan, which may change nothing, and what to tell the user.
    """
    imaging = heads[is_imaging(heads)]
    if not len(imaging):
        return Relabelling(), []
    targets = _targets_of_free_counters(imaging, siemens)
    diagnostics = [
        note(
            "free-counter",
            f"Siemens' free counter {FREE_COUNTERS[index]} tells images apart, so its value is "
            f"their counter {counter}",
        )
        for index, counter in targets.items()
    ]
    echo_kinds = _kinds_with_hidden_echoes(Relabelling(targets).apply(heads), siemens.echo_count)
    if echo_kinds:
        text = (
            f"the protocol lists {siemens.echo_count} echoes and each line comes that often, with "
            "echo counter 0; the echoes are numbered by their order, in the counter contrast"
        )
        diagnostics.append(note("echoes-numbered", text))
    relabelled = Relabelling(targets, siemens.echo_count, echo_kinds).apply(imaging)
    diagnostics += [
        _unexplained_counter_warning(name)
        for index, name in enumerate(FREE_COUNTERS)
        if _may_mix_images(relabelled, index, encoding)
    ]
    return Relabelling(targets, siemens.echo_count, echo_kinds), diagnostics


def _targets_of_free_counters(imaging: HeadRecords, siemens: SiemensHeader) -> dict[int, str]:
    """Give each free counter that tells whole images apart a spare counter, while there is one."""
    spare = [
        counter
        for counter in SPARE_COUNTERS
        if siemens.maxima[counter] == 0 and not imaging["idx"][counter].any()
    ]
    targets: dict[int, str] = {}
    for index in range(len(FREE_COUNTERS)):
        if spare and _tells_whole_images_apart(Relabelling(targets).apply(imaging), index):
            targets[index] = spare.pop(0)
    return targets


def _tells_whole_images_apart(imaging: HeadRecords, index: int) -> bool:
    """Say whether, in some volume, two values of a free counter each fill nearly all the places."""
    values = imaging["idx"]["user"][:, index]
    if np.ptp(values) == 0:
        return False
    volumes = _numbered(_columns(imaging, VolumeKey._fields))
    places = _numbered(_columns(imaging, _PLACE))
    images = _numbered(volumes, values)
    is_whole = _place_counts(images, places) > _WHOLE_IMAGE * _place_counts(volumes, places)
    return len(np.unique(images[is_whole])) > len(np.unique(volumes[is_whole]))


def _place_counts(groups: Ints, places: Ints) -> Ints:
    """Return, for each line, the number of different places that the lines of its group fill."""
    pairs = np.unique(np.column_stack([groups, places]), axis=0)
    return np.bincount(pairs[:, 0])[groups]


def _kinds_with_hidden_echoes(heads: HeadRecords, echo_count: int) -> tuple[int, ...]:
    """Return the kinds of line that come once for each echo, provided that imaging lines do."""
    kinds = _kinds(heads)
    if echo_count == 1 or heads["idx"]["contrast"][kinds != _OTHER].any():
        return ()
    found = []
    for kind in np.unique(kinds[kinds != _OTHER]).tolist():
        arrivals = np.bincount(_numbered(_columns(heads[kinds == kind], _PLACE)))
        if np.mean(arrivals % echo_count == 0) > _WHOLE_IMAGE:
            found.append(kind)
    return tuple(found) if _IMAGING in found else ()


def _may_mix_images(imaging: HeadRecords, index: int, encoding: Encoding) -> bool:
    """Say whether a free counter varies within a volume that has more lines than one image has."""
    values = imaging["idx"]["user"][:, index]
    if np.ptp(values) == 0:
        return False
    places = _numbered(_columns(imaging, _PLACE))
    if _numbered(places, values).max() > places.max():
        return True
    volumes = _numbered(_columns(imaging, (*VolumeKey._fields, "average")))
    on_lattice = (imaging["flags"] & np.uint64(flags.ANY_CALIBRATION)) == 0
    sample = on_lattice & (volumes == volumes[-1])  # The volumes of a scan are sampled alike.
    if len(np.unique(values[sample])) < 2:
        return False
    lines = np.unique(_columns(imaging[sample], _KZ_KY), axis=0)
    allowed = np.prod(np.ceil((np.ptp(lines, axis=0) + 1) / encoding.acceleration))
    return math.prod(encoding.acceleration) > 1 and bool(len(lines) > _TOO_DENSE * allowed)


def _unexplained_counter_warning(name: str) -> Diagnostic:
    text = (
        f"Siemens' free counter {name} varies within a volume that has more lines than one image "
        "needs, and could not be used to split it; the lines are reconstructed together, so the "
        "image may mix several"
    )
    return warning("free-counter-unexplained", text)
