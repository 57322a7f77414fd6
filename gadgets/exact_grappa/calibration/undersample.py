"""The setting `undersample`: a fully sampled volume, as if it had been acquired with a pattern."""

from dataclasses import replace

import numpy as np

from exact_grappa.assembly.volume import AcsLines, Volume, VolumeError
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.core.kspace.patterns import undersampled_sampling


def undersampled(volume: Volume, settings: Settings) -> Volume:
    """Return the lines of the pattern and of the ACS, which replaces any that the volume had."""
    shaped = replace(settings, support="ellipse") if volume.shutter else settings
    try:
        sampling, acs, warnings = undersampled_sampling(volume.sampling, shaped)
    except ExactGrappaError as error:
        raise VolumeError(str(error)) from None
    return replace(
        volume,
        lines=volume.lines.within(sampling.mask),
        sampling=sampling,
        shutter=volume.shutter or not np.array_equal(sampling.support, volume.sampling.support),
        acs=AcsLines(volume.lines.within(acs), "embedded", volume.key),
        warnings=volume.warnings + warnings,
    )
