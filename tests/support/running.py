"""Run scans through a chain or the command line, and find outside data."""

import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.hosts.runner import run_chain
from exact_grappa.mrd.header import parse_header

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("EXACT_GRAPPA_SHARED", ROOT.parent / "shared"))
COMMAND = [sys.executable, "-m", "exact_grappa"]


def shared(relative):
    """Return the path of outside data, or skip the test."""
    if not (path := SHARED / relative).exists():
        pytest.skip(f"outside data {relative} is absent; EXACT_GRAPPA_SHARED names its folder")
    return path


@dataclass
class Output:
    """What a chain sent: images by series, in order, and its notes and warnings.

    The note on a low response is kept apart, since most tiny scans of few coils get it.
    """

    series: dict = field(default_factory=lambda: defaultdict(list))
    notes: list = field(default_factory=list)
    response_notes: list = field(default_factory=list)

    def add_note(self, text):
        is_on_response = "the mean response in the object" in text
        (self.response_notes if is_on_response else self.notes).append(text)

    def volumes(self, series):
        """(volume, z, y, x)."""
        return np.array([image.data[0] for image in self.series[series]])

    @property
    def image(self):
        return self.series[1][0].data[0]

    @property
    def gfactor(self):
        return self.series[20][0].data[0]

    @property
    def noise(self):
        return self.series[400][0].data[0]

    def attribute(self, name):
        return self.series[20][0].meta[f"ExactGrappa_{name}"]


def run(xml, acquisitions, chain="exact_grappa", context=None, **settings):
    """Run acquisitions through a chain in process. `context` has further fields of Context."""
    output = Output()
    run_chain(
        read_chain(find_chain(chain)).with_settings(settings),
        acquisitions,
        lambda image: output.series[image.image_series_index].append(image),
        Context(
            parse_header(xml),
            diagnostics=ScanDiagnostics(lambda found: output.add_note(str(found))),
            **(context or {}),
        ),
    )
    return output


def cli(*arguments, **options):
    """Run `exact-grappa` as its own process."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def assert_close(actual, expected, tolerance):
    """Compare relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
