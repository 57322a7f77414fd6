"""Separate one collapsed volume before the rest of its repetition has arrived.

The groups of a scan are confirmed on a whole repetition. To be fitted earlier, a volume is given
the group that its header suggests, and is compared with those references alone. That is a guess,
and serves only to fill the store. No image depends on it.
"""

from collections.abc import Callable, Sequence

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.multiband.separation import SliceSeparation
from exact_grappa.assembly.multiband.stack import heights_of, labelled_slices, possible_groupings
from exact_grappa.assembly.volume import Outcome, Volume
from exact_grappa.common.settings import Settings


def early_slices(
    collapsed: VolumeLines,
    references: Sequence[VolumeLines],
    settings: Settings,
    outcomes_of: Callable[[VolumeLines], Sequence[Outcome]],
) -> list[Volume]:
    """Return the likely slices of a collapsed volume, or none if there is no likely group.

    Args:
        collapsed: The lines of the collapsed volume.
        references: The volumes that have flagged references, in the order of their keys.
        settings: The settings of the scan.
        outcomes_of: Assembles a volume.

    Raises:
        ExactGrappaError: The likely group does not match the collapsed lines.
    """
    assert collapsed.head
    factor = multiband_factor(collapsed.header, settings)
    by_slice = {lines.key.slice: lines for lines in reversed(references)}
    heads = {counter: by_slice[counter].calibration_heads[0] for counter in sorted(by_slice)}
    if not heads or len(heads) % factor:
        return []
    partition = possible_groupings(heights_of(list(heads.values())), factor)[0]
    is_labelled = labelled_slices(collapsed.head, heads)[partition].any(axis=1)
    if not is_labelled.any():
        return []
    counters = list(heads)
    members = [by_slice[counters[row]] for row in partition[is_labelled.argmax()]]

    separation = SliceSeparation(collapsed.header, settings, report=lambda _: None)
    separation.references.keep_flagged([each for lines in members for each in outcomes_of(lines)])
    volumes = separation.slices_of(list(outcomes_of(collapsed)))
    return [volume for volume in volumes if isinstance(volume, Volume)]
