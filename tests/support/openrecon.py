"""The scanner's side of OpenRecon, as far as open-source servers for it show that."""

import base64
import json

import numpy as np

from exact_grappa.mrd import wire
from tests.support.online import CLOSE, answer

LABEL_NAME = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"


def decoded_label(value):
    return json.loads(base64.b64decode(value, validate=True))


def console_defaults(label):
    return {parameter["id"]: parameter["default"] for parameter in label["parameters"]}


def send_as_scanner(address, scan, parameters=None, name="openrecon"):
    """Send the scanner's name for the chain, the header, the console's parameters and the lines."""
    opening = [wire.Control(wire.CONFIG_NAME, name.encode()), scan.header]
    if parameters is not None:
        text = json.dumps({"version": "1.1.0", "parameters": parameters})
        opening.append(wire.Control(wire.TEXT, text.encode() + b"\0"))
    output = answer(address, *opening, *scan.lines, CLOSE)
    assert [text for text in output.notes if not text.startswith("INFO")] == []
    return output


def assert_console_slices(output, scan, parameters):
    """Check that the answer is 12-bit slices, which equal an offline run's with these settings."""
    settings = {name: value for name, value in parameters.items() if name != "config"}
    expected = scan.offline("exact_grappa_scanner", **settings)
    assert set(output.series) == set(expected.series) >= {1, 20}
    for number, slices in output.series.items():
        pixels = output.volumes(number)
        assert pixels.dtype == np.uint16 and pixels.shape[1] == 1 and 0 < pixels.max() < 2**12
        # A container has its own numerical libraries, so a value may round the other way.
        np.testing.assert_allclose(pixels.astype(int), expected.volumes(number), rtol=0, atol=1)
        for image in slices:
            assert {"DataRole", "WindowWidth", "ImageRowDir", "ImageColumnDir"} <= set(image.meta)
