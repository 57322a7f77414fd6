"""List the series of a result as the real-valued ones that NIfTI and DICOM viewers show.

Few viewers show complex voxels, so a complex series becomes two: its magnitude, and its phase in
radians.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.image_attributes import is_ours
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Counters, Stack, named_stacks
from exact_grappa.mrd.images import SERIES, Series


@dataclass(frozen=True, eq=False)
class RealSeries:
    """One series of a result, or the magnitude or the phase of a complex one.

    Attributes:
        number: The series' number in the result.
        kind: Which of this package's series it is, or None if another program made it.
        stacks: Its images, by the suffix of their files, as `named_stacks` gives them.
        to_real: Turns the stored values into the ones to export.
    """

    number: int
    kind: Series | None
    stacks: dict[str, Stack]
    to_real: Callable[[NDArray[Any]], NDArray[Any]]

    @property
    def is_phase(self) -> bool:
        """Whether the values are the phase of a complex series."""
        return self.to_real is np.angle

    def name(self, suffix: str = "") -> str:
        """Return the name of the series, such as "gfactor", or that of the stack with a suffix."""
        name = self.kind.name if self.kind else f"series_{self.number}"
        return f"{name}{suffix}_phase" if self.is_phase else name + suffix

    def values(self, stack: Stack, counters: Counters) -> Reals:
        """Return one volume of one of the stacks, as float32 (z, y, x)."""
        return np.asarray(self.to_real(stack.values(counters)), np.float32)


def real_series(result: StoredResult, table_offset: Reals) -> Iterator[RealSeries]:
    """Yield the series that hold images. `table_offset` is as for `stacks`."""
    for number, images in result.series.items():
        if not images:
            continue
        kind = SERIES.get(number) if is_ours(images[0]) else None
        stacks = named_stacks(images, table_offset)
        if np.iscomplexobj(images[0].data):
            yield RealSeries(number, kind, stacks, np.abs)
            yield RealSeries(number, kind, stacks, np.angle)
        else:
            yield RealSeries(number, kind, stacks, np.asarray)
