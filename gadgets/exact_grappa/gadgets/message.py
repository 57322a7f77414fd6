"""The message from `calibrate` to both branches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from exact_grappa.common.settings import Settings, parse_settings
from exact_grappa.common.threads import width_for, working
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.images import Template


@lru_cache(16)
def _parsed(*properties: tuple[str, str]) -> Settings:
    return parse_settings(dict(properties))


@dataclass(frozen=True, eq=False)
class CalibratedVolume:
    """A volume with its model. The branches share it, so nobody may change it."""

    model: Model
    """The same object for volumes whose maps are the same, so that they are computed once."""
    lines: Lines
    """After compression, and any filter along the readout."""
    template: Template
    properties: Mapping[str, str]
    """Those of `calibrate`, which hold for the whole chain unless a later gadget has its own."""

    def settings(self, own: Mapping[str, str]) -> Settings:
        """Return the settings for a gadget that has the properties `own`."""
        return _parsed(*{**self.properties, **own}.items())

    def width(self, own: Mapping[str, str]) -> int:
        """Return how many such volumes that gadget may work on at once."""
        with working(self.settings(own).threads):
            return width_for(8 * self.model.coils * math.prod(self.model.shape))

    @property
    def nbytes(self) -> int:
        """The size of the samples."""
        return sum(piece.nbytes for piece in self.lines.pieces)
