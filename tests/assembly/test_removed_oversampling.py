"""Lines as Gadgetron's AsymmetricEchoAdjustROGadget and RemoveROOversamplingGadget leave them."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.common.errors import ExactGrappaError
from tests.support import forms
from tests.support.epi import Epi, description
from tests.support.oracle import exact_prescan
from tests.support.running import assert_close
from tests.support.scans import (
    DWELL,
    Scan,
    assert_same,
    changed,
    fft,
    ifft,
    make_2d,
    make_scan,
    noted,
    resized,
)
from tests.support.served import served


def widened(scan, factor=2):
    """Oversample the readout, with nothing beside the image."""
    size = round(factor * scan.encoded[2])
    scan.lines = [
        changed(a, fft(resized(ifft(a.data, (1,)), 1, size), (1,)), center_sample=size // 2)
        for a in scan.lines
    ]
    scan.noise = exact_prescan(scan.covariance, size, DWELL)
    scan.encoded[2], scan.encoded_fov[2] = size, factor * scan.encoded_fov[2]
    return scan


def pad_echo(scan):
    """Fill each line up with zeros that are marked as discarded, as the first gadget does."""

    def padded(line):
        missing = scan.encoded[2] - line.number_of_samples
        is_early = 2 * line.center_sample < line.number_of_samples
        pre, post = (missing, 0) if is_early else (0, missing)
        data = np.pad(line.data, ((0, 0), (pre, post)))
        centre = scan.encoded[2] // 2
        return changed(line, data, discard_pre=pre, discard_post=post, center_sample=centre)

    scan.lines = list(map(padded, scan.lines))


def remove_oversampling(scan):
    """Crop the transform of each line and keep the header, as the second gadget does."""
    ratio = scan.encoded_fov[2] / scan.recon_fov[2]

    def cropped(line):
        kept = resized(ifft(line.data, (1,)), 1, int(line.number_of_samples / ratio))
        names = "center_sample", "discard_pre", "discard_post"
        return changed(line, fft(kept, (1,)), **{n: int(getattr(line, n) / ratio) for n in names})

    scan.lines, scan.noise = list(map(cropped, scan.lines)), list(map(cropped, scan.noise))


@pytest.mark.parametrize(
    ("size", "factor", "zoom"), [(16, 2, 1), (15, 2, 1), (16, 1.5, 1), (16, 2, 2)]
)
def test_a_full_echo_gives_the_same_result_and_no_warning(size, factor, zoom, tmp_path):
    scan = make_2d((1, 24, size))
    scan.recon[2] *= zoom
    expected = scan.run()
    scan.noise, noise = [], scan.noise
    remove_oversampling(widened(scan, factor))
    scan.noise = noise
    assert_same(output := scan.run(), expected)
    assert noted(output, "removed already")
    assert not exact_grappa.replay(scan.write(tmp_path / "scan.h5")).warnings


@pytest.mark.parametrize("is_padded", [True, False], ids=["padded", "short"])
@pytest.mark.parametrize(
    ("shape", "early", "late", "run"),
    [
        ((1, 24, 48), 24, 0, served),
        ((1, 24, 48), 0, 20, Scan.run),
        ((1, 24, 48), 18, 0, Scan.run),
        ((12, 14, 48), 32, 0, Scan.run),
    ],
)
def test_an_asymmetric_echo_is_not_stretched(shape, early, late, run, is_padded):
    scan = widened(make_2d(shape) if shape[0] == 1 else make_scan(shape))
    forms.asymmetric_echo(scan, early, late)
    expected = scan.run()
    if is_padded:
        pad_echo(scan)
    remove_oversampling(scan)
    output = run(scan)
    # The gadget's crop rings at the cut end of the echo, and it rounds to whole samples.
    error = np.linalg.norm(abs(output.image) - abs(expected.image))
    assert error < 0.03 * np.linalg.norm(expected.image)
    assert np.median(output.noise / expected.noise) == pytest.approx(1, abs=0.03)
    assert output.series[1][0].field_of_view[0] == scan.recon_fov[2]


@pytest.mark.parametrize("form", ["half an echo", "half is discarded"])
def test_oversampled_lines_with_half_the_samples_are_left_alone(form):
    scan = widened(make_2d(steps=(1, 1), coils=1, point=(0, 12, 11), noise=0))
    if form == "half an echo":
        forms.asymmetric_echo(scan, 15, 1)
    else:
        scan.lines = [changed(line, discard_pre=8, discard_post=8) for line in scan.lines]
    output = scan.run()
    assert abs(output.image[0, 12]).argmax() == 11
    assert not noted(output, "removed")


@pytest.mark.parametrize("is_padded", [True, False], ids=["padded", "short"])
def test_a_header_without_oversampling_leaves_it_open(is_padded):
    forms.asymmetric_echo(scan := widened(make_2d()), 8)
    if is_padded:
        pad_echo(scan)
    remove_oversampling(scan)
    scan.encoded_fov[2] = scan.recon_fov[2]
    assert noted(scan.run(), "stretched")


@pytest.mark.parametrize("states_samples", [True, False])
def test_ramp_sampled_epi_is_refused_with_the_name_of_the_gadget(states_samples):
    protocol = Epi()
    remove_oversampling(scan := protocol.scan())
    scan.edits = [description(**protocol.timing | {"numSamples": 24 * states_samples})]
    with pytest.raises(ExactGrappaError, match="take RemoveROOversamplingGadget out"):
        scan.run()


def test_epi_on_the_flat_top_is_reconstructed():
    protocol = Epi((1, 16, 24), ramps=())
    scan = protocol.scan()
    scan.edits = [description(**protocol.timing, rampUpTime=50, flatTopTime=48 * DWELL)]
    expected = scan.run()
    remove_oversampling(scan)
    assert_close(abs(scan.run().image), abs(expected.image), 0.01)


@pytest.mark.parametrize("calibration", ["flash", "flash 1"])
def test_the_flash_reference_of_such_an_epi_keeps_its_field_of_view(calibration):
    protocol = Epi((1, 24, 24), steps=(1, 2), acs=(1, 16), ramps=(), calibration=calibration)
    scan = protocol.scan()
    scan.edits = [description(**protocol.timing, rampUpTime=50, flatTopTime=48 * DWELL)]
    expected = scan.run()
    remove_oversampling(scan)
    assert_close(abs(scan.run().image), abs(expected.image), 0.01)
