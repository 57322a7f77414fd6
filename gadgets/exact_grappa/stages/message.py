"""The message from `calibrate` to both branches."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.lines import Lines
from ..core.model import Model
from ..core.settings import Settings, parse_settings
from ..mrd.images import Template


@dataclass(frozen=True, eq=False)
class CalibratedVolume:
    """A volume with its model. The branches share it, so nobody may change it."""

    model: Model
    """The same object for volumes whose maps are the same, so that they are computed once."""
    lines: Lines
    """After compression."""
    template: Template
    properties: Mapping[str, str]
    """Those of `calibrate`, which hold for the whole chain unless a later gadget has its own."""

    def settings(self, own: Mapping[str, str]) -> Settings:
        """Return the settings for a gadget that has the properties `own`."""
        return parse_settings({**self.properties, **own})
