"""What the default chain sends for simulated scans."""

from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.gadgets import gfactor as gfactor_stage
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.phantom import phantom
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.literal import centred_ifft
from tests.support.running import run

SMALL = Simulation((16, 18, 12), 4, "2x2", (8, 8))


def output_of(scan, **settings):
    return run(scan.header(), scan.acquisitions(), **settings)


def nrmse(image, reference):
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


@pytest.fixture(scope="module")
def fully_sampled():
    scan = Simulation((40, 48, 32), 16, "full", (16, 12), snr=1000)
    return scan, output_of(scan).image


@pytest.mark.parametrize("pattern", ["2x2", "caipi:2x2", "vd", "random"])
def test_image_is_within_4_percent_of_the_fully_sampled_one(fully_sampled, pattern):
    scan, reference = fully_sampled
    assert nrmse(output_of(replace(scan, pattern=pattern)).image, reference) < 0.04


def test_the_papers_small_region_gives_a_good_image(fully_sampled):
    scan, reference = fully_sampled
    small = replace(scan, pattern="caipi", calibration=(8, 4))
    assert nrmse(output_of(small).image, reference) < 0.04


def test_image_has_the_size_of_the_root_sum_of_squares(fully_sampled):
    scan, image = fully_sampled
    inside = phantom(scan.shape) != 0
    expected = np.linalg.norm(centred_ifft(scan.kspace()), axis=0)
    np.testing.assert_allclose(image[inside], expected[inside], rtol=0.05)


def test_series_roles_and_geometry():
    output = output_of(replace(SMALL, oversampling=2))
    assert set(output.series) == {1, 20, 400}
    for number, role in {1: "Image", 20: "Gfactor", 400: "STD_MAP"}.items():
        (image,) = output.series[number]
        assert image.meta["GADGETRON_DataRole"] == role
        assert (image.data.shape, image.data.dtype) == ((1, 12, 18, 16), np.float32)
        assert (list(image.field_of_view), list(image.phase_dir)) == ([240] * 3, [0, 1, 0])
    assert float(output.attribute("EffectiveAcceleration")) == pytest.approx(216 / 102)
    assert (output.attribute("Kernel"), output.attribute("NoiseSource")) == ("3x3x3", "prescan")


def test_repetitions_spread_as_the_noise_map_says_and_share_their_maps(monkeypatch):
    calls, compute = [], gfactor_stage.exact_maps
    monkeypatch.setattr(
        gfactor_stage, "exact_maps", lambda *a, **k: calls.append(a) or compute(*a, **k)
    )
    output = output_of(replace(SMALL, repetitions=41, oversampling=2), image="complex")
    assert [image.repetition for image in output.series[1]] == list(range(41))
    assert len(calls) == 2  # The first repetition has the calibration lines, the others do not.
    seen = output.volumes(1)[1:].var(axis=0, ddof=1) / (2 * output.volumes(400)[-1] ** 2)
    assert seen.mean() == pytest.approx(1, abs=0.03)


def test_a_volume_is_sent_before_the_stream_ends():
    scan = replace(SMALL, repetitions=8)
    lines, read = list(scan.acquisitions()), []

    def stream():
        for line in lines:
            read.append(line)
            yield line

    first = next(calibrate(stream(), Context(parse_header(scan.header()))))
    assert (first.template.head.repetition, read[-1].idx.repetition) == (0, 1)
