"""Two gadgets of a site's own. They run unchanged under `replay`, `serve` and Gadgetron.

`site_chain.xml` puts the first before `calibrate`, and the second at the end of the chain.
"""

import ismrmrd
import numpy as np
from gadgetron.external import Connection

GFACTOR_SERIES = 20


def properties(connection: Connection) -> dict[str, str]:
    """Return the <property> values that the chain gives to this gadget."""
    return {item.get("name"): item.get("value") for item in connection.config.iter("property")}


def drop_channels(connection: Connection) -> None:
    """Leave out the receive channels that the property `channels` lists, counted from 0.

    The noise lines lose the same channels as all other lines, so the maps stay valid.
    """
    channels = [int(number) for number in properties(connection)["channels"].split(",")]
    connection.filter(ismrmrd.Acquisition)  # Waveforms pass by.
    for line in connection:
        data = np.delete(line.data, channels, axis=0)
        head = line.getHead()
        head.active_channels = len(data)
        connection.send(ismrmrd.Acquisition(head, data, line.traj))


def add_inverse_g(connection: Connection) -> None:
    """Pass every image on, and add a map of 1/g in the series that the property `series` names."""
    series = int(properties(connection)["series"])
    for image in connection:
        connection.send(image)
        if image.image_series_index == GFACTOR_SERIES:
            g = image.data
            inverse = np.divide(1, g, out=np.zeros_like(g), where=g > 0)
            attributes = ismrmrd.Meta({"GADGETRON_DataRole": "InverseGfactor"})
            added = ismrmrd.Image(image.getHead(), meta=attributes, data=inverse)
            added.image_series_index = series
            connection.send(added)
