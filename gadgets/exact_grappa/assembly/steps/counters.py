"""Check that the counters and the polarities of a volume's imaging lines describe one image."""

import numpy as np

from exact_grappa.assembly.placement import COUNTER_NAMES
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.volume import VolumeError
from exact_grappa.common.diagnostics import warning


def check_counters(draft: Draft) -> Draft:
    """Refuse lines that their counters do not place, and warn of lines that recur."""
    if draft.collected.head is None:
        return draft
    records, encoding = draft.imaging.records, draft.collected.header.encodings[0]
    if not records:
        raise VolumeError("its imaging lines hold only zeros")
    lines_recur = len({(line.z, line.y, line.average) for line in records}) < len(records)
    is_constant = np.ptp(draft.imaging.counters, axis=0) == 0
    is_unset = is_constant & (np.array(encoding.encoded.matrix[:2]) > 2)
    all_in_one_place = is_constant.all() and len(records) > encoding.averages
    if is_unset.any() and (lines_recur or all_in_one_place):
        names = " and ".join(np.array(COUNTER_NAMES)[is_unset])
        raise VolumeError(
            f"all {len(records)} imaging lines have the same counter {names}, so their place "
            "in k-space is unknown; set the counters, with labels in a Pulseq sequence"
        )
    if lines_recur:
        text = (
            "some lines recur with the same counters, and are averaged; if they belong to "
            "different images, set their slice, contrast, phase, set or repetition"
        )
        return draft.with_warnings(warning("lines-recur", text))
    return draft


def check_polarity(draft: Draft) -> Draft:
    """Warn of alternating lines in a scan that is not EPI, which gets no ghost correction."""
    if draft.collected.has_both_polarities and not draft.collected.header.is_epi:
        text = (
            "the readout alternates within a volume, and no phase correction is applied; "
            "if this is EPI, expect ghosts, and set the header's trajectory to epi"
        )
        return draft.with_warnings(warning("readout-alternates", text))
    return draft
