"""The ghost phase that a slice without navigators keeps for the whole scan."""

from collections.abc import Iterable
from dataclasses import dataclass

from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.core.arrays import Reals


@dataclass(frozen=True)
class HeldPhase:
    """The ghost phase of one slice and contrast.

    Attributes:
        slice: The counter of the slice.
        contrast: The counter of the contrast.
        ghost: (x,): the phase of the forward lines minus that of the reversed ones, in radians. It
            is a tuple so that equal phases give equal keys in the store.
        is_in_doubt: Whether another phase is about as plausible.
    """

    slice: int
    contrast: int
    ghost: tuple[float, ...]
    is_in_doubt: bool

    @classmethod
    def of(cls, key: VolumeKey, ghost: Reals, is_in_doubt: bool) -> "HeldPhase":
        """Hold an (x,) phase for the slice and contrast of a volume."""
        return cls(key.slice, key.contrast, tuple(ghost.tolist()), is_in_doubt)


def phase_for(phases: Iterable[HeldPhase], key: VolumeKey) -> HeldPhase | None:
    """Return the phase of a volume's slice and contrast, or else of the nearest contrast."""
    of_slice = [held for held in phases if held.slice == key.slice]
    return min(of_slice, key=lambda held: abs(held.contrast - key.contrast), default=None)
