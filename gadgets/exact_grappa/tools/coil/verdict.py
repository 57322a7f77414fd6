"""What `coil` has found: the values that its picture, its page and its table present."""

from dataclasses import dataclass
from typing import Literal

from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.foreground import MapSummary
from exact_grappa.tools.coil.channels import Channels
from exact_grappa.tools.coil.patterns import NamedLattice

Method = Literal["sense", "grappa"]


@dataclass(frozen=True, eq=False)
class Unfolded:
    """The figures of a pattern that the coil can unfold.

    Attributes:
        g: The g-factor over all voxels of the figures.
        plane: The g-factor in the pictured plane.
        acceleration: The R that g refers to. For GRAPPA it is R_eff, which counts the ACS.
        response: GRAPPA's mean response over the same voxels. It is None for SENSE.
    """

    g: MapSummary
    plane: Reals
    acceleration: float
    response: float | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """One pattern by one method. It has either `unfolded`, or the cause of its `failure`."""

    method: Method
    pattern: NamedLattice
    unfolded: Unfolded | None = None
    failure: str = ""


@dataclass(frozen=True, eq=False)
class View:
    """The pictured plane. A pattern's first factor acts along its rows' axis, y.

    Attributes:
        name: Which plane it is, such as "slice 3".
        second_axis: The axis of its columns, along which a pattern's second factor acts.
        aspect: A voxel's height over its width.
        inside: The object in it.
        roi: The voxels of the figures in it, or None if they are the whole object.
        snr: The SNR of the fully sampled image in it.
    """

    name: str
    second_axis: str
    aspect: float
    inside: Bools
    roi: Bools | None
    snr: Reals


@dataclass(frozen=True, eq=False)
class Verdict:
    """All that is known of a coil from one scan.

    Attributes:
        sense: A trial for each pattern.
        grappa: Likewise, in the same order.
        channels: The noise of the channels.
        noise_source: Where that came from, as `Noise.source` names it.
        view: The pictured plane.
        covers: Which voxels the figures are of, such as "the object in 5 slices".
        voxels: Their number.
        mean_snr: The mean SNR of the fully sampled image in them.
        acs: The (y, z) lines that GRAPPA keeps for its calibration, at most.
    """

    sense: list[Trial]
    grappa: list[Trial]
    channels: Channels
    noise_source: str
    view: View
    covers: str
    voxels: int
    mean_snr: float
    acs: tuple[int, int]
