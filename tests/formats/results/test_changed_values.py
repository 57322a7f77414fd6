"""Results whose images a later gadget has rescaled or rounded, and results that it left alone."""

import ismrmrd
import numpy as np
import pytest

import exact_grappa
from exact_grappa.calibration.context import Context
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.writer import result_writer
from exact_grappa.gadgets.console import console
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.images import IMAGE, PEAK_AND_MEAN, Template, image_parts
from tests.support.commands import call
from tests.support.online import simulated
from tests.support.scans import make_2d
from tests.support.served import served

ALL_MAPS = "gfactor,noise,snr,response"
PROTOCOLS = {
    "3D": {},
    "2D": {"matrix": (24, 24, 1), "pattern": "2x1", "calibration": (12, 1), "slices": 2},
    "fully sampled": {"pattern": "full"},
}


def after(series, change, only=None, **attributes):
    """Return the series with `change` applied to the pixels of all, or of the number `only`."""

    def changed(image):
        meta = ismrmrd.Meta({**image.meta, **attributes})
        return ismrmrd.Image(image.getHead(), meta=meta, data=change(image.data))

    return {
        number: list(map(changed, images)) if only in (None, number) else images
        for number, images in series.items()
    }


def faults(series):
    return " ".join(map(str, StoredResult(b"", series).known_faults()))


def to_ushort(pixels):
    return np.rint(np.minimum(pixels, 4095)).astype(np.uint16)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("chain", ["exact_grappa", "exact_grappa_scanner"])
@pytest.mark.parametrize("settings", [{}, {"combine": "sos"}, {"image": "complex"}], ids=str)
def test_an_untouched_result_is_quiet(protocol, chain, settings):
    maps = "gfactor,noise,snr" if "combine" in settings else ALL_MAPS
    output = simulated(**PROTOCOLS[protocol]).offline(chain, maps=maps, **settings)
    assert all(PEAK_AND_MEAN in image.meta for each in output.series.values() for image in each)
    assert not faults(output.series)


@pytest.mark.parametrize("gain", [0, 1e-9, 1e12])
def test_the_units_of_a_scan_raise_no_alarm(gain):
    series = simulated().offline().series
    template = Template(series[1][0].getHead(), series[1][0].meta)
    assert not faults({1: [template.image(IMAGE, series[1][0].data[0] * np.float32(gain))]})


def test_the_record_is_the_same_online():
    scan = make_2d()
    online, offline = served(scan).series, scan.run().series
    for number, (image,) in offline.items():
        peak, mean = map(float, online[number][0].meta[PEAK_AND_MEAN].split())
        assert (peak, mean) == pytest.approx((abs(image.data).max(), abs(image.data).mean()), 5e-4)
        assert online[number][0].meta[PEAK_AND_MEAN] == image.meta[PEAK_AND_MEAN]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("factor", [0, 0.5, 1.005, 1000])
def test_a_rescaled_series_is_named(protocol, factor):
    series = simulated(**PROTOCOLS[protocol]).offline().series
    found = faults(after(series, lambda pixels: pixels * np.float32(factor), only=20))
    assert "in the gfactor series" in found and "noise series" not in found


@pytest.mark.parametrize("change", [to_ushort, np.rint])
def test_rounding_is_found_even_if_it_keeps_the_peak_and_the_mean(change):
    series = simulated(snr=200).offline().series
    assert "image series, image 1 is rounded to whole numbers. " in faults(after(series, change, 1))


def test_rounding_is_found_without_a_record():
    series = after(simulated().offline().series, lambda pixels: pixels, **{PEAK_AND_MEAN: ""})
    assert not faults(series)
    assert "gfactor series, image 1 is rounded" in faults(after(series, to_ushort))


def test_changes_that_keep_the_values_are_quiet():
    series = simulated().offline(image="complex").series
    assert not faults(after(series, lambda pixels: abs(pixels[..., ::-1])))
    assert not faults(after(series, lambda pixels: pixels * 100, GADGETRON_ScaleRatio="100"))


def test_a_change_on_either_side_of_the_console_is_found():
    scan = simulated()

    def slices(volumes):
        return {20: list(console(volumes[20], Context(parse_header(scan.xml))))}

    volumes = scan.offline().series
    assert not faults(after(slices(volumes), to_ushort))
    assert "gfactor" in faults(after(slices(volumes), lambda pixels: pixels * 2))
    assert "gfactor" in faults(slices(after(volumes, lambda pixels: pixels * 2)))


def test_every_reader_warns(tmp_path):
    scan, path = simulated(), tmp_path / "result.h5"
    with result_writer(path, scan.xml) as append:
        for (image,) in after(scan.offline().series, lambda pixels: pixels * 1000).values():
            append(image)
    for command, output in [("report", "page.html"), ("export", "nifti"), ("stats", "table.csv")]:
        done = call(command, path, "-o", tmp_path / output)
        assert done.returncode == 0 and "AutoScaleGadget" in done.stderr
    assert "AutoScaleGadget" in (tmp_path / "page.html").read_text()
    assert "values-changed" in (tmp_path / "table.csv").read_text()
    with pytest.warns(UserWarning, match="values were changed"):
        assert "values were changed" in exact_grappa.read_result(path).warnings[0]


@pytest.mark.parametrize(
    "attributes", [{}, {"a": "1 < 2 & 'ü' > \"x\"", "b": ["", 3, "]]>"], "c<": 0.5}], ids=str
)
def test_attributes_are_written_as_ismrmrd_writes_them(attributes):
    meta = ismrmrd.Meta(attributes)
    image = ismrmrd.Image(ismrmrd.ImageHeader(), meta=meta, data=np.ones((1, 1, 1, 1), np.float32))
    assert image_parts(image)[1] == meta.serialize().encode()
