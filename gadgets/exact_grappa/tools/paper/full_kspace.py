"""Read the fully sampled volume of `experiments --cfl`, from which the R = 4 patterns are cut."""

from pathlib import Path

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.arrays.cfl import open_cfl

_LEAST_LINES = 32
"""Along y and along z. The ACS takes up to 24 lines of each, and some must be left to skip."""
_MOST_EMPTY_SHARE = 0.01
"""The share of lines that may be all zeros. It admits a few blank lines in a fully sampled scan,
and refuses an undersampled scan."""


def read_full_kspace(path: Path) -> Complexes:
    """Read k-space in BART's format, and return it as (coil, z, y, x).

    Args:
        path: The .cfl file, the .hdr file, or their common name without a suffix.

    Raises:
        ExactGrappaError: The file is not one fully sampled multi-coil volume of a usable size.
    """
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    stored = open_cfl(Path(f"{stem}.cfl"))
    stored.check()

    z, y, x = stored.matrix
    coils = stored.size("coil")
    has_several_volumes = stored.volume_count > 1
    if has_several_volumes or coils < 2 or min(y, z) < _LEAST_LINES:
        actual_size = f"{x} x {y} x {z} x {coils}"
        if has_several_volumes:
            actual_size += " with further axes"
        raise ExactGrappaError(
            f"{stored.name} must be one volume of x, y, z and coil, with 2 or more coils, and "
            f"{_LEAST_LINES} or more lines along y and z; it is {actual_size}"
        )

    # The file gives one kz partition at a time, as (y, coil, x).
    kspace = np.stack([samples.swapaxes(0, 1) for samples in stored.planes({})], axis=1)
    is_empty_line = ~kspace.any(axis=(0, 3))
    empty_share = is_empty_line.mean()
    if empty_share > _MOST_EMPTY_SHARE:
        raise ExactGrappaError(
            f"{stored.name} must be fully sampled, but {empty_share:.0%} of its lines are 0"
        )
    return kspace
