"""Measure the navigators of many shots at once.

The three navigators of a shot are so small that their analysis is nearly all Python, which only one
thread can run. So the shots of all the volumes that finish together go through it as one array, and
each volume then finds its own results in the store.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.line_order import have_both_polarities
from exact_grappa.assembly.epi.shot import Navigator
from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.assembly.steps.to_hybrid_space import calibration_readout, imaging_readout
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.epi.ghost import NavigatorFit

Navigations = dict[int, NavigatorFit]
"""What the navigators of a volume's shots show, by the number of the shot. A shot is left out if no
two of its navigators alternate."""
_IN_STORE = "navigations"
"""Their name in the store."""


class _Form(NamedTuple):
    """What shots must share to be measured together. `echoes` are those of their navigators."""

    readout: Readout
    coils: int
    echoes: tuple[Echo, ...]


def _fits(form: _Form, shots: Sequence[Sequence[Navigator]]) -> list[NavigatorFit]:
    """Transform and analyse the navigators of shots that have one form."""
    readout, coils, echoes = form
    profiles = np.empty((len(shots), readout.planes, len(echoes), coils), complex)
    for place, echo in enumerate(echoes):
        samples = np.array([navigators[place].samples for navigators in shots])
        profiles[:, :, place] = transform(readout, echo, samples).swapaxes(0, 1)
    return NavigatorFit.of_each(profiles, np.array([echo.reverse for echo in echoes]))


def _fits_in_slabs(form: _Form, shots: Sequence[Sequence[Navigator]]) -> list[NavigatorFit]:
    shot_bytes = 16 * form.readout.planes * len(form.echoes) * form.coils
    parts = [shots[rows] for rows in slabs(len(shots), shot_bytes)]
    return [fit for fits in in_parallel("assembly", partial(_fits, form), parts) for fit in fits]


def _measured(volumes: Sequence[VolumeLines], readout: Readout, coils: int) -> list[Navigations]:
    by_form: defaultdict[_Form, dict[tuple[int, int], list[Navigator]]] = defaultdict(dict)
    for index, volume in enumerate(volumes):
        for number, shot in volume.shots.items():
            navigators = shot.alternating_navigators(readout, coils)
            if navigators:
                form = _Form(readout, coils, tuple(navigator.echo for navigator in navigators))
                by_form[form][index, number] = navigators
    results: list[Navigations] = [{} for _ in volumes]
    for form, shots in by_form.items():
        fits = _fits_in_slabs(form, list(shots.values()))
        for (index, number), fit in zip(shots, fits, strict=True):
            results[index][number] = fit
    return results


def navigations(volume: VolumeLines, readout: Readout, coils: int) -> Navigations:
    """Return what the navigators of a volume show for lines with this readout and channel count."""
    key = _IN_STORE, readout, coils
    return STORE.get(volume, key, lambda: _measured([volume], readout, coils)[0])


def _uses(volume: VolumeLines) -> Iterator[tuple[Readout, int]]:
    """Yield the readout and the channel count of each of a volume's kinds of echo trains."""
    if volume.head and have_both_polarities(volume.imaging.records):
        yield imaging_readout(volume), volume.head.active_channels
    if have_both_polarities(volume.calibration.records):
        yield calibration_readout(volume), volume.calibration_heads[0].active_channels


def measure_together(volumes: Iterable[VolumeLines]) -> None:
    """Put the `navigations` that some volumes will ask for into the store."""
    with suppress(ExactGrappaError):  # A fault is raised again in its volume's turn.
        alike: defaultdict[tuple[Readout, int], list[VolumeLines]] = defaultdict(list)
        for volume in volumes:
            for use in set(_uses(volume)) if volume.header.is_epi else ():
                if not STORE.has(volume, (_IN_STORE, *use)):
                    alike[use].append(volume)
        for use, members in alike.items():
            for volume, found in zip(members, _measured(members, *use), strict=True):
                STORE.get(volume, (_IN_STORE, *use), found.copy)
