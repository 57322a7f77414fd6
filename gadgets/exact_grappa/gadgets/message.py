"""The message that `calibrate` sends to both `reconstruct` and `gfactor`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from exact_grappa.common.settings import Settings, parse_settings
from exact_grappa.common.threads import width_for, working
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume, lines_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.images import Template


@lru_cache(16)
def _parsed(*properties: tuple[str, str]) -> Settings:
    """Every volume of a scan brings the same properties, so they are parsed only once."""
    return parse_settings(dict(properties))


@dataclass(frozen=True, eq=False)
class CalibratedVolume:
    """A volume with its model. Both branches get the same object, so neither may change it.

    Attributes:
        model: The weights, the coil combination and the noise. Volumes whose maps are the same
            have the same object, so that those maps are computed once.
        samples: The acquired lines after any coil compression, and any filter along the readout.
            The slices of a multiband volume share one object.
        template: The header and the attributes of the images to be made.
        properties: The settings of `calibrate`, as text. They hold for the whole chain, unless a
            later gadget has its own.
    """

    model: Model
    samples: Lines | CollapsedVolume
    template: Template
    properties: Mapping[str, str]

    @property
    def lines(self) -> Lines:
        """The acquired lines as the model takes them."""
        return lines_for(self.model, self.samples)

    def settings(self, gadget_properties: Mapping[str, str]) -> Settings:
        """Return the settings for a gadget that has these properties of its own."""
        return _parsed(*{**self.properties, **gadget_properties}.items())

    def width(self, gadget_properties: Mapping[str, str]) -> int:
        """Return how many volumes of this size such a gadget may work on side by side."""
        with working(self.settings(gadget_properties).threads):
            return width_for(8 * self.model.coils * math.prod(self.model.shape))

    @property
    def nbytes(self) -> int:
        """The size of the samples, or this slice's share of them."""
        if isinstance(self.samples, Lines):
            return sum(piece.nbytes for piece in self.samples.pieces)
        return sum(piece.nbytes for piece in self.samples.lines.pieces) // len(self.samples.models)
