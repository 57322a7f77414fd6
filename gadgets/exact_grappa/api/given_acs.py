"""The calibration lines that `fit` uses: some of the lines of `kspace`, or a block of their own."""

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.acquired import finite_lines, lines_with_samples, nonzero_samples
from exact_grappa.api.array_axes import ArrayAxes
from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.fit.prepared_acs import Acs
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import find_centre


def block_lines(values: ArrayLike, like: Lines, axes: ArrayAxes, name: str) -> Lines:
    """Return the lines of a block of calibration data, without those that are all zeros.

    Args:
        values: The block, in the caller's order of axes.
        like: The acquired lines of `kspace`. A shorter readout is padded to theirs.
        axes: That order of axes.
        name: What to call the block in an error.
    """
    block = axes.kspace(values, name)
    coils, *_, samples = block.shape
    if coils != like.coils or samples > like.planes:
        raise ExactGrappaError(
            f"{name} has shape {np.shape(values)}; as {axes}, it needs {like.coils} coils "
            f"and at most {like.planes} readout samples"
        )
    mask = lines_with_samples(nonzero_samples(block))
    if not mask.any():
        raise ExactGrappaError(f"{name} holds only zeros")
    before = like.planes // 2 - samples // 2
    padded = np.pad(block, [(0, 0), (0, 0), (0, 0), (before, like.planes - samples - before)])
    return finite_lines(padded, mask, name)


def separate_acs(values: ArrayLike, like: Lines, axes: ArrayAxes) -> Acs:
    """Return the ACS of a block that was passed as `calibration`; see `block_lines`."""
    return Acs((block_lines(values, like, axes, "calibration"),))


def embedded_acs(kspace: SampledKspace, marked: Bools | None) -> Acs:
    """Return the acquired lines that a (z, y) mask marks, or else the fully sampled centre."""
    sampling = kspace.sampling
    if marked is None:
        marked = find_centre(sampling.mask, sampling.support)
        if not marked.any():
            raise ExactGrappaError(
                "there is no calibration data: the centre of k-space is not fully sampled; "
                "pass calibration"
            )
    elif (marked & ~sampling.mask).any():
        raise ExactGrappaError("calibration marks lines that mask does not")
    return Acs((kspace.lines.within(marked),))
