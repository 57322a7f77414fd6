"""What a host gives a gadget besides its messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan


@dataclass(frozen=True)
class Context:
    """One scan's surroundings."""

    header: ScanHeader
    properties: Mapping[str, str] = field(default_factory=dict)
    """This gadget's settings, unparsed."""
    diagnostics: ScanDiagnostics = field(default_factory=ScanDiagnostics)
    noise: Prescan | None = None
    """A separate noise measurement that the user named."""
    noise_store: NoiseStore | None = None
    """Where a host that outlives the scan keeps noise for later ones."""
    buffer_limit: int = DEFAULT_BUFFER_BYTES
