"""Settle the phase between the EPI polarities of a multiband scan on its first reference.

Any early shot would serve. This one is known before the collapsed lines arrive, so volumes that are
assembled ahead of time get the same conventions as they will in their turn.
"""

from collections.abc import Iterable
from dataclasses import replace

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.correction import polarity_phase
from exact_grappa.assembly.steps.draft import Conventions


def with_polarity_of_references(known: Conventions, volumes: Iterable[VolumeLines]) -> Conventions:
    """Settle `polarity_phase` if it is open, and the earliest flagged reference shows it."""
    if known.polarity_phase is not None:
        return known
    flagged = [each for each in volumes if each.header.is_epi and each.calibration.records]
    if not flagged:
        return known
    first = min(flagged, key=lambda volume: volume.calibration.records[0].number)
    return replace(known, polarity_phase=polarity_phase(replace(first, head=None)))
