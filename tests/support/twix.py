"""Write Siemens .dat files, field by field, with no code of the reader or of twixtools."""

import struct
from dataclasses import dataclass, field

import numpy as np

END, FEEDBACK, SYNCHRONOUS, GAIN, PHASE_CORRECTION = (1 << n for n in (0, 1, 5, 10, 21))
REFERENCE, REFERENCE_AND_IMAGE, REFLECT, NOISE = (1 << n for n in (22, 23, 24, 25))
_COUNTERS = "y", "average", "slice", "z", "contrast", "phase", "repetition", "set"
_COUNTERS += "segment", "ida", "idb", "idc", "idd", "ide"
SIGN_REVERSAL, SINGLE_BAND, SINGLE_BAND_NAVIGATOR = (1 << n for n in (17, 38, 39))


@dataclass
class Line:
    data: np.ndarray
    bits: int = 0
    counters: dict = field(default_factory=dict)
    centre: tuple = (0, 0, 0)
    """(z, y, x)."""
    position: tuple = (0, 0, 0)
    quaternion: tuple = (1, 0, 0, 0)
    selection: int = 0
    ids: list | None = None
    table: int = 0
    """The table's position in a VB file."""

    def encoded(self, vb):
        coils, samples = self.data.shape
        counters = [self.counters.get(name, 0) for name in _COUNTERS]
        z, y, x = self.centre
        middle = struct.pack("<QHH14H4x", self.bits, samples, coils, *counters)
        middle += struct.pack("<HH8xHH", x, self.selection, y, z)
        place = struct.pack("<7f", *self.position, *self.quaternion)
        parts = [] if vb else [bytes(40), middle, place, bytes(64)]
        for number, values in zip(self.ids or range(coils), self.data, strict=True):
            if vb:
                parts += [
                    bytes(20),
                    middle,
                    bytes(16),
                    place,
                    struct.pack("<2H", number, self.table),
                ]
            else:
                parts.append(struct.pack("<24xH6x", number))
            parts.append(values.astype("<c8").tobytes())
        return b"".join(parts)


def bare_line(bits, vb):
    """Return a closing or a synchronous line, whose length only its head tells."""
    return struct.pack(f"<I{16 if vb else 36}xQ", 352, bits).ljust(352, b"\0")


def coil_list(names, channels, selection=0, vb=False):
    """Return the ASCCONV entries of a coil selection. Receiver channels count from 1."""
    start = "asCoilSelectMeas" if vb else "sCoilSelectMeas.aRxCoilSelectData"
    entries = {}
    for index, (name, channel) in enumerate(zip(names, channels, strict=True)):
        element = f"{start}[{selection}].asList[{index}]"
        entries[f"{element}.sCoilElementID.tCoilID"] = '"Head"'
        entries[f"{element}.sCoilElementID.lCoilCopy"] = 1
        entries[f"{element}.sCoilElementID.tElement"] = f'"{name}"'
        entries[f"{element}.l{'Rx' if vb else 'ADC'}ChannelConnected"] = channel
    return entries


def gain_lists(*selections):
    """Return XProtocol's coil selections, each given as pairs of an element and its gain factor."""

    def entry(name, factor):
        real, imaginary = (f"{part:.6f}" if part else "" for part in (factor.real, factor.imag))
        return f'{{ {{ "{name}" }}\n{{ 2.5 }}\n{{ {real} }}\n{{ {imaginary} }}\n}}\n'

    lists = ("{\n<MinSize> 1\n" + "".join(entry(*e) for e in each) + "}\n" for each in selections)
    return '<ParamArray."CoilSelects">\n{\n' + "".join(lists) + "}\n"


@dataclass
class Measurement:
    listed: dict
    derived: dict
    lines: list
    config: str = ""

    def encoded(self, vb):
        listed = "".join(f"{name}\t = \t{value}\n" for name, value in self.listed.items())
        kinds = {int: "Long", float: "Double", str: "String", tuple: "Long"}
        derived = ""
        for name, value in self.derived.items():
            text = " ".join(map(str, value)) if isinstance(value, tuple) else repr(value)
            text = "<Precision> 6\n" * isinstance(value, float) + text.replace("'", '"')
            derived += f'<Param{kinds[type(value)]}."{name}">\n{{\n<Visible> "true"\n{text}\n}}\n'
        texts = {
            "Config": self.config,
            "Meas": derived,
            "MeasYaps": f"### ASCCONV BEGIN ###\n{listed}### ASCCONV END ###\n",
        }
        body = b"".join(
            name.encode() + struct.pack("<xI", len(text)) + text.encode()
            for name, text in texts.items()
        )
        body += bytes(-(len(body) + 8) % 32)
        lines = (line.encoded(vb) for line in self.lines)
        head = struct.pack("<II", len(body) + 8, len(texts)) + body
        return b"".join([head, bare_line(SYNCHRONOUS, vb), *lines, bare_line(END, vb)])


def write_dat(path, *measurements, vb=False):
    bodies = [each.encoded(vb) for each in measurements]
    table, offset = struct.pack("<II", 0, len(bodies)), 10240
    for number, body in enumerate(bodies):
        table += struct.pack("<IIQQ64s64x", number, 0, offset, len(body), b"Doe^Jane")
        offset += len(body) + -len(body) % 512
    padded = (body + bytes(-len(body) % 512) for body in bodies)
    path.write_bytes(bodies[0] if vb else table.ljust(10240, b"\0") + b"".join(padded))
    return path
