"""The SNR map."""

import itertools
import weakref

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.gadgets import snr as snr_module
from exact_grappa.gadgets.snr import snr
from exact_grappa.hosts.chain import parse_chain
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.images import IMAGE, Template
from tests.support.commands import small_scan
from tests.support.running import assert_close, run

SCAN = small_scan(repetitions=2)


def output_of(scan, **settings):
    return run(scan.header(), scan.acquisitions(), **settings)


@pytest.mark.parametrize("settings", [{}, {"image": "complex"}, {"combine": "sos"}])
def test_each_volume_gets_its_magnitude_over_its_noise(settings):
    output = output_of(SCAN, maps="gfactor,noise,snr", **settings)
    assert_close(output.volumes(300), abs(output.volumes(1)) / output.volumes(400), 1e-6)
    for image, ratio in zip(output.series[1], output.series[300], strict=True):
        assert ratio.meta["GADGETRON_DataRole"] == "SNR_MAP"
        assert ratio.meta["ExactGrappa_NoiseSource"] == "prescan"
        assert ratio.data.dtype == np.float32
        assert ratio.repetition == image.repetition
        assert ratio.field_of_view[:] == image.field_of_view[:]


@pytest.mark.parametrize(
    ("maps", "series"), [("snr", {1, 300}), ("snr,gfactor", {1, 20, 300}), ("noise", {1, 400})]
)
def test_only_the_maps_asked_for_are_sent(maps, series):
    counts = {number: len(sent) for number, sent in output_of(SCAN, maps=maps).series.items()}
    assert counts == dict.fromkeys(series, 2)


def test_it_is_the_mean_over_the_spread_of_repetitions():
    scan = small_scan(matrix=(20, 20, 1), pattern="2x1", repetitions=101, noise_lines=32)
    output = output_of(scan, maps="snr")
    images, mapped = output.volumes(1)[1:], output.volumes(300)[1:].mean(axis=0)
    bright = mapped > 10
    assert bright.sum() > 100
    # A voxel's spread is known to 7 %, and the mean of over 100 voxels to about 1 %.
    seen = images.std(axis=0, ddof=1) / images.mean(axis=0)
    assert (seen * mapped)[bright].mean() == pytest.approx(1, abs=0.03)


def test_the_branches_may_arrive_in_any_order():
    output = output_of(SCAN, maps="noise,snr")
    for order in itertools.permutations(output.series[1] + output.series[400]):
        sent = snr(order, Context(parse_header(SCAN.header())))
        ratios = {each.repetition: each.data[0] for each in sent if each.image_series_index == 300}
        np.testing.assert_array_equal([ratios[0], ratios[1]], output.volumes(300))


def test_images_are_let_go_if_no_map_comes_and_a_late_map_is_explained(monkeypatch):
    output, alive = output_of(SCAN, maps="noise,snr"), weakref.WeakSet()
    first, context = output.series[1][0], Context(parse_header(SCAN.header()))
    monkeypatch.setattr(snr_module, "_MOST_BYTES_BEFORE_MAPS", 10 * first.data.nbytes)

    class Marker:
        """Lives as long as its image."""

    def images():
        for index in range(1, 31):
            image = Template(first.getHead(), first.meta).image(IMAGE, first.data[0])
            image.image_index, image.marker = index, Marker()
            alive.add(image.marker)
            yield image
        assert len(alive) <= 2  # The gadget's own variables.
        yield output.series[400][0]

    assert [each.image_series_index for each in snr(images(), context)] == [1] * 30 + [400]
    assert [warning.code for warning in context.diagnostics.warnings] == ["snr-left-out"]


def test_a_chain_without_gfactor_does_not_run_it():
    steps = "".join(
        f'<external><execute name="exact_grappa" target="{name}"/></external>'
        for name in ("calibrate", "reconstruct", "snr")
    )
    chain = parse_chain(f"<configuration><stream>{steps}</stream></configuration>".encode())
    assert [step.gadget for step in chain.steps()] == ["calibrate", "reconstruct"]


def test_it_is_zero_outside_the_encoded_field_of_view():
    start, space, rest = SCAN.header().partition(b"<reconSpace>")
    wider = rest.replace(b"<y>16<", b"<y>20<", 1).replace(b"<y>240.0<", b"<y>300.0<", 1)
    ratio = run(start + space + wider, SCAN.acquisitions(), maps="snr").volumes(300)
    assert (ratio[:, :, 2:-2] > 0).all()
    assert not ratio[:, :, [0, 1, -2, -1]].any()
