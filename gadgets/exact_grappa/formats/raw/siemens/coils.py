"""Tell which coil element each channel of a Siemens line comes from.

The noise is usually measured in an earlier adjustment, which may have more elements switched on
than the scan, in another order. The channels of the two must be matched before the noise is used.
"""

from dataclasses import dataclass
from typing import Any

from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.protocol import CoilElement, SiemensProtocol


@dataclass(frozen=True)
class LineCoils:
    """The channels of a line, in their stored order.

    Attributes:
        ids: The ID in each channel's head. It counts the receiver channels from 0.
        elements: The coil element on each channel. It is empty unless the protocol gives every
            channel a name of its own.
    """

    ids: tuple[int, ...]
    elements: tuple[CoilElement, ...]

    @classmethod
    def read(cls, measurement: DatMeasurement, head: Any, offset: int) -> "LineCoils":
        """Read and name the channels of a line, given its head and its offset from `batches`."""
        channels = measurement.channels(
            offset, int(head["UsedChannels"]), int(head["SamplesInScan"])
        )
        ids = tuple(channels["head"]["ChannelId"].tolist())
        return cls(ids, _elements_on(ids, measurement.protocol, int(head["CoilSelect"])))

    def indices_of(self, wanted: "LineCoils") -> list[int] | None:
        """Return the index here of each of another line's coils, or None if one is absent.

        Coils are matched by their elements' names if both lines have them, and otherwise by ID.
        """
        if self.elements and wanted.elements:
            names = [element.name for element in self.elements]
            wanted_names = [element.name for element in wanted.elements]
            if not set(wanted_names) <= set(names):
                return None
            return [names.index(name) for name in wanted_names]
        if self.ids == wanted.ids:
            return list(range(len(self.ids)))
        if sorted(self.ids) == sorted(set(wanted.ids)):
            return [self.ids.index(channel_id) for channel_id in wanted.ids]
        return None


def _elements_on(
    ids: tuple[int, ...], protocol: SiemensProtocol, selection: int
) -> tuple[CoilElement, ...]:
    """Return the element on each channel, or nothing if the protocol does not tell them apart."""
    elements = protocol.coil_elements(selection)
    if len(elements) != len(ids):
        elements = protocol.coil_elements(0)
    if len(elements) != len(ids):
        return ()
    # If the IDs are the protocol's receiver channels, they give the order. Otherwise the line is
    # taken to have its channels in ascending order.
    by_id = {element.channel - 1: element for element in elements}
    if sorted(by_id) == sorted(ids):
        elements = [by_id[channel_id] for channel_id in ids]
    names = {element.name for element in elements}
    return tuple(elements) if len(names) == len(ids) else ()
