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
    """The surroundings of one scan.

    Attributes:
        header: The header of the scan.
        properties: The settings of this gadget, as text.
        diagnostics: Where its warnings and notes go.
        noise: A separate noise measurement that the user named.
        noise_store: Where a host that outlives the scan keeps noise measurements for later scans.
        buffer_limit: The most k-space, in bytes, that the scan may keep waiting in memory.
    """

    header: ScanHeader
    properties: Mapping[str, str] = field(default_factory=dict)
    diagnostics: ScanDiagnostics = field(default_factory=ScanDiagnostics)
    noise: Prescan | None = None
    noise_store: NoiseStore | None = None
    buffer_limit: int = DEFAULT_BUFFER_BYTES
