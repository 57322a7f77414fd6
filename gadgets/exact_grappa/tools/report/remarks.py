"""The sentences of the report: warnings at the top of the page, and notes below the pictures.

A warning casts doubt on the result. A note says how to read the page.
"""

import numpy as np

from exact_grappa.core.foreground import LEAST_QUIET_RESPONSE
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.volumes import ResultVolume, attribute_values
from exact_grappa.mrd.attributes.mask import MASK
from exact_grappa.mrd.attributes.scan_warnings import scan_warnings
from exact_grappa.mrd.images import IMAGE


def page_warnings(result: StoredResult) -> list[str]:
    """Return the known faults of the version that made a result, then the warnings it carries.

    Any image of any series may carry a warning. Each is listed once, as the scan reported it.
    """
    carried = scan_warnings(image.meta for images in result.series.values() for image in images)
    return [str(warning) for warning in (*result.known_faults(), *carried)]


def page_notes(
    volumes: list[ResultVolume], pictured: list[ResultVolume], skips_voxels: bool
) -> list[str]:
    """Return what the reader must know in order not to misread the pictures and the figures.

    Args:
        volumes: All the volumes of the result.
        pictured: The volumes that get pictures.
        skips_voxels: Whether any picture was thinned to keep the page small.
    """
    first_volume = volumes[0]
    pixels = first_volume.first_stack.first.data
    notes = []
    is_multiband = bool(attribute_values(volumes, "Multiband"))
    if attribute_values(volumes, "EffectiveAcceleration") == ["1"] and not is_multiband:
        notes.append(
            "The scan is fully sampled, so g is 1. For the g of a pattern, replay it with, say, "
            "--set undersample=2x2."
        )
    responses = [volume.mean_response for volume in volumes if volume.mean_response is not None]
    if not responses:
        notes.append("The result records no response; replay the scan to see what its g has cost.")
    elif min(responses) < LEAST_QUIET_RESPONSE:
        notes.append(
            f"The mean response is as low as {min(responses):.2f}: a point keeps only that share "
            "of its signal, and g is low at that price. To compare coils, use exact-grappa coil."
        )
    if len(pictured) < len(volumes):
        notes.append(f"Pictures show {len(pictured)} of the {len(volumes)} volumes.")
    if skips_voxels:
        notes.append("Pictures skip voxels to keep the page small; the figures use all.")
    if IMAGE not in first_volume.stacks:
        notes.append("There is no image, so the figures are of the whole field of view.")
    if np.issubdtype(pixels.dtype, np.integer):
        notes.append("These are console slices, so values are rounded to their integer steps.")
    if attribute_values(volumes, "ClippedVoxels"):
        notes.append("The console slices clip g, so its figures are too low.")
    if any(len(volume.attribute(MASK)) > 1 for volume in pictured):
        notes.append("The slices differ in their sampling; the first one's mask is shown.")
    if not first_volume.attribute(MASK):
        notes.append("The result holds no sampling mask; replay the scan to get one.")
    if np.iscomplexobj(pixels):
        notes.append("The image is complex; its magnitude is shown.")
    if not first_volume.first_stack.oriented:
        notes.append("The scan gives no directions, so left and right are unknown.")
    return notes
