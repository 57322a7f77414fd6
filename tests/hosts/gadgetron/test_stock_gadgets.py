"""Gadgetron's own gadgets around this package's: each row of the table in the manual."""

import re

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from tests.support.online import Raw, assert_same_images, send, simulated
from tests.support.running import assert_close, shared
from tests.support.stock import map_over_spread, through_receiver

PLAIN, WHITENED, SCANNER = "exact_grappa", "exact_grappa_whitened", "exact_grappa_scanner"
ECHO, REMOVAL = "AsymmetricEchoAdjustRO", "RemoveROOversampling"
PLANE = {"matrix": (64, 48, 1), "coils": 8, "pattern": "2x1", "calibration": (24, 1)}
VOLUME = {"matrix": (96, 20, 16), "coils": 8, "calibration": (12, 10)}
SERIES = {"oversampling": 2, "noise_lines": 256, "separate": True, "repetitions": 33}
EPI = PLANE | {"oversampling": 2, "noise_lines": 64, "repetitions": 4}


def stock(name, **properties):
    """Return the XML of one of Gadgetron's gadgets."""
    settings = "".join(f'<property name="{k}" value="{v}"/>' for k, v in properties.items())
    classname = f"<classname>{name}Gadget</classname>"
    return f"<gadget><name>{name}</name><dll>gadgetron_mricore</dll>{classname}{settings}</gadget>"


@pytest.fixture
def between(gadgetron, connecting):
    """Give a function that sends a scan through a chain with stock gadgets around ours."""

    def run(scan, chain=PLAIN, before=(), after=(), **settings):
        first, last = (
            "".join(each if "<" in each else stock(each) for each in gadgets)
            for gadgets in (before, after)
        )
        given = "".join(f'<property name="{k}" value="{v}"/>' for k, v in settings.items())
        path = connecting(
            chain,
            ("<property ", given + "<property "),
            ("<external>", first + "<external>"),
            ("</stream>\n</configuration>", last + "</stream></configuration>"),
        )
        return send(gadgetron, scan, chain=path)

    return run


def body_of(image):
    return abs(image) > 0.2 * abs(image).max()


def snr_ratio(output, expected):
    ratio = abs(output.image) / output.noise / (abs(expected.image) / expected.noise)
    return np.median(ratio[body_of(expected.image)])


def faults(output):
    return " ".join(map(str, StoredResult(b"", output.series).known_faults()))


def codes(output):
    stored = output.series[20][-1].meta.get("ExactGrappa_WarningCodes", [])
    return [stored] if isinstance(stored, str) else stored


@pytest.mark.parametrize(
    ("chain", "gadgets", "protocol", "early", "late"),
    [
        (WHITENED, (ECHO, REMOVAL), PLANE, 32, 0),
        (WHITENED, (ECHO, REMOVAL), PLANE, 0, 27),
        (WHITENED, (ECHO, REMOVAL), PLANE, 0, 0),
        (WHITENED, (ECHO, REMOVAL), PLANE | {"snr": 200}, 32, 0),
        (WHITENED, (ECHO, REMOVAL), VOLUME, 43, 0),
        (WHITENED, (REMOVAL,), PLANE, 32, 0),
        (WHITENED, (ECHO,), PLANE, 32, 0),
        (WHITENED, (), PLANE, 32, 0),
        (PLAIN, (ECHO, REMOVAL), PLANE, 32, 0),
    ],
)
def test_the_noise_map_is_the_spread_of_repetitions(between, chain, gadgets, protocol, early, late):
    scan = through_receiver(simulated(**protocol | SERIES), early, late)
    output = between(scan, chain, gadgets, image="complex")
    assert map_over_spread(output) == pytest.approx([1, 1, 1], abs=0.02)
    assert not codes(output)
    expected = scan.offline()
    image, wanted = (abs(each.image) / abs(each.image).mean() for each in (output, expected))
    assert np.corrcoef(image.ravel(), wanted.ravel())[0, 1] > 0.99  # It is not stretched.
    assert snr_ratio(output, expected) == pytest.approx(1, abs=0.02)


def test_padding_an_asymmetric_echo_changes_nothing(between):
    scan = through_receiver(simulated(**PLANE, oversampling=2), early=32)
    assert_same_images(between(scan, before=[ECHO]).series, scan.offline().series)


def test_whitening_by_one_line_of_a_real_scan_is_noticed(between):
    with open_scan(shared("data/siemens_2d_r3.h5")) as opened:
        scan = Raw(opened.header.xml, tuple(opened.messages))
    output = between(scan, WHITENED)
    assert codes(output) == ["whitening-inexact"]
    assert snr_ratio(output, scan.offline()) == pytest.approx(1, abs=0.01)


def test_noise_adjust_needs_measurement_information(between):
    scan = simulated()
    xml = re.sub(b"<measurementInformation>.*</measurementInformation>", b"", scan.xml, flags=re.S)
    with pytest.raises(ExactGrappaError, match="NoiseAdjust"):
        between(Raw(xml, scan.lines), WHITENED)


@pytest.mark.parametrize("multiband", [None, Multiband()], ids=["single-band", "multiband"])
def test_epi_may_be_whitened(between, multiband):
    scan = through_receiver(simulated(**EPI, slices=2, epi=Epi(), multiband=multiband))
    output = between(scan, WHITENED, [ECHO])
    assert not codes(output)
    assert snr_ratio(output, scan.offline()) == pytest.approx(1, abs=0.02)


def test_epi_keeps_its_oversampling_unless_it_was_sampled_on_the_flat_top(between):
    with pytest.raises(ExactGrappaError, match="take RemoveROOversamplingGadget out"):
        between(simulated(**EPI, epi=Epi()), WHITENED, [ECHO, REMOVAL])
    scan = through_receiver(simulated(**EPI, epi=Epi(ramp=0)))
    output = between(scan, WHITENED, [ECHO, REMOVAL])
    assert not codes(output)
    assert snr_ratio(output, scan.offline()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("chain", [PLAIN, WHITENED])
@pytest.mark.parametrize("kept", [12, 6])
def test_principal_components_keep_the_noise_map_right_in_every_slice(between, chain, kept):
    scan = simulated(**PLANE | SERIES | {"coils": 12, "slices": 3, "correlation": 0.5})
    gadgets = ["PCACoil", stock("CoilReduction", coils_out=kept)]
    output = between(scan, chain, gadgets, image="complex")
    assert codes(output) == ([] if chain == WHITENED else ["noise-estimated"])
    for counter in range(3):
        assert map_over_spread(output, counter) == pytest.approx([1, 1, 1], abs=0.05)


def test_multiband_behind_principal_components_is_refused(between):
    scan = simulated(**EPI | {"coils": 12}, slices=6, epi=Epi(), multiband=Multiband(3, 1 / 3))
    with pytest.raises(ExactGrappaError, match="PCACoilGadget"):
        between(scan, WHITENED, ["PCACoil"])


def test_a_buffering_gadget_before_calibrate_is_refused(between):
    with pytest.raises(ExactGrappaError, match="read only acquisitions"):
        between(simulated(), before=["AcquisitionAccumulateTrigger", "BucketToBuffer"])


@pytest.mark.parametrize(
    ("chain", "gadget", "finding"),
    [
        (PLAIN, "AutoScale", "gfactor series, image 1 has a peak of"),
        (PLAIN, "FloatToUShort", "gfactor series, image 1 is rounded"),
        (SCANNER, "AutoScale", "gfactor series, image 1 has a peak of"),
    ],
)
def test_scaling_and_rounding_are_found(between, chain, gadget, finding):
    assert finding in faults(between(simulated(), chain, after=[gadget]))


@pytest.mark.parametrize(("chain", "gadget"), [(PLAIN, "ImageFinish"), (SCANNER, "FloatToUShort")])
def test_harmless_gadgets_change_nothing(between, chain, gadget):
    output = between(simulated(), chain, after=[gadget])
    assert_same_images(output.series, simulated().offline(chain).series)
    assert not faults(output)


@pytest.mark.parametrize("gadget", ["Extract", "ComplexToFloat"])
def test_the_magnitude_may_be_taken_afterwards(between, gadget):
    output, expected = between(simulated(), after=[gadget], image="complex"), simulated().offline()
    assert_close(output.image, expected.image, 1e-5)
    assert_close(output.gfactor, expected.gfactor, 1e-5)
    assert not faults(output)
