"""An ACS from the time average of a lattice that shifts with each repetition (TGRAPPA)."""

from collections import defaultdict

import numpy as np

from exact_grappa.assembly.volume import AcsLines, Volume
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import central_lines, convex_hull, find_centre

CENTRE_LINES = 32
"""Lines a side of the centre that is averaged. A usual ACS is no larger."""


def kind_of(volume: Volume) -> tuple[int, int, tuple[int, ...]]:
    """Return what frames must share to be averaged: their contrast, set and matrix."""
    return volume.key.contrast, volume.key.set, volume.sampling.mask.shape


def _usable_lines(volume: Volume, only_flagged: bool) -> Lines | None:
    if not only_flagged:
        return volume.lines
    return volume.acs.lines if volume.acs and volume.acs.kind == "embedded" else None


def time_average(volumes: list[Volume], only_flagged: bool, must_be_whole: bool) -> AcsLines | None:
    """Average the centre of k-space over the frames of a slice, if they fill any of it together.

    Args:
        volumes: The frames. Only those of one contrast, set and matrix are averaged.
        only_flagged: Whether to use only the lines that are flagged as calibration.
        must_be_whole: Whether the frames must leave no gap in the centre, since more may come.
    """
    frames_by_kind: defaultdict[object, list[tuple[Volume, Lines]]] = defaultdict(list)
    for volume in volumes:
        lines = _usable_lines(volume, only_flagged)
        if lines and not lines.is_blank:
            frames_by_kind[kind_of(volume)].append((volume, lines))

    for frames in frames_by_kind.values():
        shape = frames[0][0].sampling.mask.shape
        wanted = central_lines(shape, CENTRE_LINES)
        wanted &= np.logical_or.reduce([volume.sampling.support for volume, _ in frames])
        covered = wanted & np.logical_or.reduce([lines.mask(shape) for _, lines in frames])
        if len(frames) < 2 or not covered.any():
            continue
        if only_flagged:  # The flags may mark a smaller ACS.
            wanted &= convex_hull(covered)
        if must_be_whole and not covered[wanted].all():
            continue
        centre = find_centre(covered, wanted)
        if centre.any():
            first, *others = (lines.within(centre) for _, lines in frames)
            return AcsLines(sum(others, first).averaged(), "time average")
    return None
