"""A sequence that cannot be used is refused by naming the cause."""

import re
import sys

import numpy as np
import pypulseq as pp
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.pulseq import FOV, SYSTEM, Writer, files, gradient_echo


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    return files(tmp_path_factory.mktemp("good"), gradient_echo(SLC=0))


def read(scan, sequence):
    with open_scan(scan, sequence=sequence) as opened:
        return list(opened.messages)


def spokes(offset=0):
    writer = Writer()
    for angle in np.arange(8) * np.pi / 8 + 0.1:
        x, y = np.cos(angle), np.sin(angle)
        writer.excite()
        writer.move_to([-8 * x - offset * y, -8 * y + offset * x, 0])
        lobes = [
            pp.make_trapezoid(
                axis,
                amplitude=share * 16 / FOV / 7e-4,
                rise_time=6e-5,
                flat_time=64e-5,
                system=SYSTEM,
            )
            for axis, share in zip("xy", (x, y), strict=True)
        ]
        writer.adc(*lobes, delay=6e-5)
    return writer


def along_path(path):
    """Return one readout that follows kx + i ky, given as a function of the time from 0 to 1."""
    waveform = np.diff(path(np.linspace(0, 1, 641))) / FOV / 1e-5
    limits = {"max_grad": 1e12, "max_slew": 1e18, "first": 0, "last": 0}
    writer = Writer()
    writer.excite()
    parts = zip("xy", (waveform.real, waveform.imag), strict=True)
    writer.adc(*(pp.make_arbitrary_grad(axis, part, **limits) for axis, part in parts), samples=320)
    return writer


def fid():
    writer = Writer()
    writer.excite()
    writer.adc()
    return writer


UNUSABLE = {
    "radial": spokes,
    "PROPELLER": lambda: spokes(offset=3),
    "spiral": lambda: along_path(lambda t: 8 * t * np.exp(8j * np.pi * t)),
    "wave encoding": lambda: along_path(lambda t: 16 * t + 1j * np.sin(8 * np.pi * t)),
    "back and forth": lambda: along_path(lambda t: 8 * np.sin(8 * np.pi * t) + 8j * t),
    "off the lattice": lambda: gradient_echo(np.sinh(np.linspace(-2.5, 2.5, 16))),
    "FID": fid,
    "no phase encoding": lambda: gradient_echo([0] * 16),
    "label SMS": lambda: gradient_echo(SMS=1),
    "has 18 readouts, but the scan has 16": lambda: gradient_echo(range(-9, 9)),
    "has 12 readouts, but the scan has 16": lambda: gradient_echo(range(-6, 6)),
    "has 28 samples, but the scan's has 32": lambda: gradient_echo(missing=4),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_unusable_sequence(cause, good, tmp_path):
    with pytest.raises(ExactGrappaError, match=f"a.seq.*{cause}"):
        read(good[0], UNUSABLE[cause]().write(tmp_path / "a.seq"))


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (r"(?s).*", "", "states no version"),
        (r"minor \d", "minor 99", "version 1.99"),
        (r"minor \d", "minor 1", "version 1.1 "),
        (r"(?s)\[TRAP\].*", "", "damaged"),
        (r"(?s)(\[BLOCKS\].{50}).*", r"\1", "damaged"),
        (r"\[ADC\]", "[ADD]", "pypulseq cannot read it"),
        (r"(\[ADC\]\n\d+) \d+", r"\1 99999999999", "impossible length"),
        (r"(\[TRAP\]\n *\d+) +\S+", r"\1 nan", "damaged"),
        (r"num_samples \d+", "num_samples 9000000000", "past the limit"),
        (r"(\[EXTENSIONS\]\n1 \d+ \d+) 0", r"\1 1", "never ends"),
        (r"extension LABELSET", "extension ROTATIONS", "rotates its gradients"),
    ],
)
def test_a_damaged_file(pattern, replacement, cause, good, tmp_path):
    unsigned = good[1].read_text().partition("[SIGNATURE]")[0]
    (path := tmp_path / "a.seq").write_text(re.sub(pattern, replacement, unsigned, count=1))
    with pytest.raises(ExactGrappaError, match=cause):
        read(good[0], path)


def test_the_signature_shows_an_edit_but_not_other_line_endings(good, tmp_path):
    (path := tmp_path / "a.seq").write_bytes(good[1].read_bytes().replace(b"\n", b"\r\n"))
    assert len(read(good[0], path)) == 16
    path.write_text(good[1].read_text().replace("FOV 0.2", "FOV 0.3"))
    with pytest.raises(ExactGrappaError, match="does not match its signature"):
        read(good[0], path)


def test_without_pypulseq_the_error_names_the_extra(good, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(ExactGrappaError, match=r"pip install 'exact-grappa\[pulseq\]'"):
        read(*good)
