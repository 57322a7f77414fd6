"""Find the navigators of an EPI sequence that does not label them: lines without phase encoding."""

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.formats.raw.pulseq.trajectory import SAME_PLACE, Tracks


def find_navigators(tracks: Tracks, shot: Ints) -> Bools:
    """Mark the navigators, (line,). Only a sequence with EPI's echo trains has any.

    They stand before or after the lines of their train, or make up a shot of their own.

    Args:
        tracks: The lines, in the order of time.
        shot: The number of each line's excitation, (line,).
    """
    is_navigator = np.zeros(len(shot), bool)
    places = (tracks.middle / tracks.unit)[:, tracks.other_axes]
    falls = (tracks.last < tracks.first)[:, tracks.axis]
    if falls.all() or not falls.any():
        return is_navigator
    has_trains, unencoded_shots = False, []
    for rows in np.split(np.arange(len(shot)), np.flatnonzero(np.diff(shot)) + 1):
        if falls[rows].all() or not falls[rows].any():
            continue
        if abs(places[rows]).max() < SAME_PLACE:
            unencoded_shots.append(rows)
        elif np.ptp(places[rows], axis=0).max() > SAME_PLACE:
            has_trains = True
            is_navigator[rows] = _navigators_of_train(places[rows])
    if has_trains:  # Otherwise these are the echoes of the central line of a bipolar scan.
        for rows in unencoded_shots:
            is_navigator[rows] = True
    return is_navigator


def _navigators_of_train(places: Reals) -> Bools:
    """Mark the lines at either end of a train that are at ky = 0, and do not continue its blips."""
    is_navigator = np.zeros(len(places), bool)
    ky = places[:, np.count_nonzero(abs(np.diff(places, axis=0)) > SAME_PLACE, axis=0).argmax()]
    encoded = np.flatnonzero(abs(ky) > SAME_PLACE)
    if len(encoded) < 2:
        return is_navigator
    first, last = encoded[0], encoded[-1]
    blip = np.median(np.diff(ky[first : last + 1]))
    if abs(blip) < SAME_PLACE:  # Each line has several echoes.
        return is_navigator
    starts_at_centre = first > 0 and abs(ky[first] - blip) < SAME_PLACE
    ends_at_centre = abs(ky[last] + blip) < SAME_PLACE
    is_navigator[: first - int(starts_at_centre)] = True
    is_navigator[last + 1 + int(ends_at_centre) :] = True
    return is_navigator
