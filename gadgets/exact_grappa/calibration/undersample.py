"""The setting `undersample`: a fully sampled volume, as if it had been acquired with a pattern."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.volume import AcsLines, SampledKspace, Volume
from exact_grappa.common.diagnostics import Diagnostic, Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.pattern_names import LatticeName, parse_pattern_name
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.patterns import acs_mask, parse_pattern
from exact_grappa.core.kspace.sampling import Sampling, find_support


def _pattern_warnings(pattern: str, kept: Bools, acquired: Bools) -> Iterator[Diagnostic]:
    """Warn where a pattern does less than its name says, given two (z, y) masks."""
    is_2d = len(acquired) == 1
    name = parse_pattern_name(pattern, is_2d)
    if is_2d and isinstance(name, LatticeName) and name.step_z > 1:
        text = f"the scan is 2D, so undersample={pattern} acts as {name.step_y}x1"
        yield warning("undersample-2d", text)
    elif name != LatticeName(1, 1, 0) and kept[acquired].all():
        text = f"undersample drops no line: the pattern and acs cover all {kept.sum()}"
        yield warning("undersample-no-effect", text)


def thinned(
    kspace: SampledKspace, settings: Settings, report: Report
) -> tuple[SampledKspace, Bools]:
    """Keep the lines of the pattern `settings.undersample`, and of a central ACS of `settings.acs`.

    Returns:
        The lines that are kept, and the (z, y) mask of the ACS among them.

    Raises:
        ExactGrappaError: The lines are not fully sampled.
    """
    full = kspace.sampling
    if full.missing.any():
        raise ExactGrappaError(
            f"undersample needs a fully sampled scan, and this one has {full.mask.sum()} of its "
            f"{full.support.sum()} lines; set undersample=off to reconstruct it as it was acquired"
        )
    shape = full.mask.shape[0], full.mask.shape[1]
    acs = acs_mask(shape, *settings.acs, ellipse=False) & full.mask
    if not acs.any():
        raise ExactGrappaError("undersample needs the centre of k-space, which this scan lacks")
    assert settings.undersample
    mask = acs | (parse_pattern(settings.undersample, shape).mask & full.mask)
    for diagnostic in _pattern_warnings(settings.undersample, mask, full.mask):
        report(diagnostic)
    support = find_support(mask, full.support, settings.support)
    sampling = Sampling(mask, support, full.variance * mask)
    return replace(kspace, lines=kspace.lines.within(mask), sampling=sampling), acs


def undersampled(volume: Volume, settings: Settings, report: Report) -> Volume:
    """Return a `thinned` volume. The central ACS replaces any that the volume had."""
    if volume.has_shutter:
        settings = replace(settings, support="ellipse")
    kspace, acs = thinned(volume.kspace, settings, report)
    has_new_shutter = not np.array_equal(kspace.sampling.support, volume.sampling.support)
    return replace(
        volume,
        kspace=kspace,
        has_shutter=volume.has_shutter or has_new_shutter,
        acs=AcsLines(volume.lines.within(acs), "embedded", volume.key),
    )
