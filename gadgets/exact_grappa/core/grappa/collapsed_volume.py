"""The lines of a multiband volume, together with the models of the slices that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass

from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips


@dataclass(frozen=True, eq=False)
class CollapsedVolume:
    """Collapsed lines, from which several slices are reconstructed at once.

    Attributes:
        lines: The lines after any coil compression and readout filter. They still have the blips.
        blips: The CAIPI phases in the lines. Any phase that all slices share has been removed.
        models: Those of the slices that are wanted. They come from one fit of the GRAPPA weights,
            so their links join the same lines.
        members: The place j of each of those slices in its group.
    """

    lines: Lines
    blips: Blips
    models: tuple[Model, ...]
    members: tuple[int, ...]

    @classmethod
    def joined(cls, parts: Sequence["CollapsedVolume"]) -> "CollapsedVolume":
        """Return the volume with all the slices of several that have the same lines."""
        models = tuple(model for part in parts for model in part.models)
        members = tuple(member for part in parts for member in part.members)
        return cls(parts[0].lines, parts[0].blips, models, members)


def lines_for(model: Model, samples: Lines | CollapsedVolume) -> Lines:
    """Return the lines that one model acts on. Collapsed lines are freed of its slice's blips."""
    if isinstance(samples, Lines):
        return samples
    return samples.blips.removed(samples.lines, samples.members[samples.models.index(model)])
