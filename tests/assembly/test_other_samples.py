"""Forms with other samples: the maps match the impulse oracle, and a point stays in its voxel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import forms
from tests.support.oracle import impulse_maps
from tests.support.running import assert_close
from tests.support.scans import (
    BOTH,
    DWELL,
    ONLY,
    PINNED,
    SIGNAL,
    STEP_Y,
    changed,
    coil_images,
    fft,
    ifft,
    make_2d,
    make_scan,
    position,
    resized,
)

SHAPE = (10, 12, 16)


def output_space(matrix, share=(1, 1, 1)):
    """Ask for another matrix, over a share of the encoded field of view."""

    def form(scan):
        scan.recon, scan.recon_fov = list(matrix), list(np.multiply(scan.recon_fov, share))

    return form


def echoes_that_differ(scan):
    scan.lines = [forms.cut_echo(line, early=index % 5) for index, line in enumerate(scan.lines)]


def oversampled_reversed_asymmetric_echo(scan):
    forms.oversample(scan)
    forms.asymmetric_echo(scan, 9)
    forms.alternate_lines_reversed(scan)


def header_counts_acquired_samples(scan):
    forms.asymmetric_echo(scan, 5)
    scan.encoded[2] = 11


def separate_short_readout(scan):
    forms.separate_calibration(scan)
    scan.lines = [forms.cut_echo(a, 3, 3) if a.flags & ONLY else a for a in scan.lines]


OTHER = {
    "early partial Fourier": lambda scan: forms.restrict(scan, y=(2, 11)),
    "late partial Fourier in both": lambda scan: forms.restrict(scan, z=(0, 7), y=(0, 9)),
    "reduced resolution": lambda scan: forms.restrict(scan, z=(1, 8), y=(2, 10)),
    "early asymmetric echo": forms.asymmetric_echo,
    "late asymmetric echo": lambda scan: forms.asymmetric_echo(scan, 0, 5),
    "echoes that differ": echoes_that_differ,
    "oversampled, reversed, asymmetric": oversampled_reversed_asymmetric_echo,
    "header counts acquired samples": header_counts_acquired_samples,
    "unequal averages": forms.unequal_averages,
    "zero-padded": output_space((20, 24, 32)),
    "zero-padded to odd sizes": output_space((15, 15, 20)),
    "cropped": output_space((8, 9, 12), (0.8, 0.75, 0.75)),
    "padded and cropped": output_space((16, 18, 16), (0.8, 0.75, 1)),
    "separate": forms.separate_calibration,
    "separate, short readout": separate_short_readout,
}


def check_against_oracle(scan, support=None, **options):
    separate = scan.mode == "separate"
    lines = [a for a in scan.lines if not (separate and a.flags & ONLY) and not a.idx.repetition]
    support = support or forms.within_limits(scan)
    output, gfactor, noise = impulse_maps(
        scan.xml(), scan.acquisitions(), lines, support, scan.covariance, **options
    )
    assert np.ptp(gfactor) > 0.05
    np.testing.assert_allclose(output.gfactor, gfactor, rtol=1e-4)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)
    acceleration = len(support) / len(set(map(position, lines)))
    assert float(output.attribute("EffectiveAcceleration")) == pytest.approx(acceleration)
    return output


def check_point(scan, shape, point):
    """The peak lies as many millimetres from the centre as the object does."""
    image = (output := scan.run()).image
    assert image.shape == tuple(scan.recon)
    np.testing.assert_allclose(output.series[1][0].field_of_view[::-1], scan.recon_fov, rtol=1e-6)
    voxels = 4 * (np.array(point) - np.array(shape) // 2) * scan.recon / scan.recon_fov
    assert np.allclose(voxels, voxels.round()), "the point must lie on the output grid"
    peak = np.unravel_index(abs(image).argmax(), image.shape)
    assert (peak == voxels.round() + np.array(scan.recon) // 2).all()


@pytest.mark.parametrize("name", OTHER)
def test_maps_are_exact(name):
    OTHER[name](scan := make_scan(SHAPE, acs=(5, 5), coils=3))
    check_against_oracle(scan)


@pytest.mark.parametrize("name", OTHER)
def test_a_point_lands_in_its_voxel(name):
    point = (7, 2, 12)
    OTHER[name](scan := make_scan(SHAPE, acs=(5, 5), point=point, noise=0))
    check_point(scan, SHAPE, point)


@pytest.mark.parametrize("partial", [False, True])
def test_elliptical_shutter(partial):
    shape, point = (20, 22, 4), (5, 14, 1)
    scans = make_scan(shape, coils=2), make_scan(shape, point=point, noise=0)
    for scan in scans:
        forms.shutter(scan)
        forms.restrict(scan, y=(5, 21) if partial else None)
    assert (
        check_against_oracle(scans[0], forms.within_hull(scans[0])).attribute("Support")
        == "ellipse"
    )
    check_point(scans[1], shape, point)


def test_the_support_setting_overrides_the_guess():
    forms.shutter(scan := make_scan((20, 22, 4)))
    acceleration = scan.run(support="rectangle").attribute("EffectiveAcceleration")
    assert float(acceleration) == pytest.approx(20 * 22 / len(scan.lines))


@pytest.mark.parametrize("shift", [2])
def test_caipirinha_follows_from_the_mask(shift):
    check_against_oracle(make_scan(SHAPE, (3, 1), (7, 5), shift=shift))
    check_point(
        make_scan(SHAPE, (3, 1), (7, 5), shift=shift, point=(7, 2, 12), noise=0), SHAPE, (7, 2, 12)
    )


def test_interleaved_calibration():
    scan = make_2d(acs=(0, 0))
    scan.lines += [changed(a, repetition=1) for a in make_2d(acs=(0, 0), start=1, seed=1).lines]
    scan.lines, scan.mode = [changed(a, flags=BOTH) for a in scan.lines], "interleaved"
    assert check_against_oracle(scan).attribute("Calibration") == "time average"


@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([None, "early partial Fourier", "reduced resolution"]),
    st.sampled_from([None, "echoes that differ", "oversampled, reversed, asymmetric"]),
    st.sampled_from([None, "unequal averages"]),
    st.sampled_from([None, "zero-padded to odd sizes", "cropped", "padded and cropped"]),
    st.sampled_from([None, "separate"]),
    st.sampled_from(["off", 2]),
    st.sets(st.sampled_from(["counters_far_from_zero", "discarded_samples", "shuffled_segments"])),
)
def test_forms_combined_at_random(limits, echo, averages, space, calibration, virtual, same):
    scan = make_scan(SHAPE, acs=(5, 5), coils=3)
    for name in filter(None, (limits, echo, averages, space, calibration)):
        OTHER[name](scan)
    check_against_oracle(forms.applied(scan, same), virtual_coils=virtual)


@pytest.mark.parametrize("name", [name for name in OTHER if "differ" not in name])
def test_one_fully_sampled_coil_gives_the_plain_transform(name):
    """What was not acquired stays zero, and the signal keeps its size."""
    scan = make_scan(SHAPE, (1, 1), (5, 5), coils=1, noise=0)
    OTHER[name](scan)
    kspace = np.zeros((*SHAPE[:2], 32 if "oversampled" in name else 16), complex)
    for line in scan.lines:
        if not line.flags & ONLY:
            kx = np.arange(line.number_of_samples) - line.center_sample
            kx *= -1 if line.flags & forms.REVERSE else 1
            kspace[position(line)][kx + kspace.shape[2] // 2] = line.data[0]
    for axis in range(3):
        length = round(scan.recon[axis] * scan.encoded_fov[axis] / scan.recon_fov[axis])
        image = ifft(resized(kspace, axis, length), (axis,)) * (length / scan.encoded[axis]) ** 0.5
        kspace = resized(image, axis, scan.recon[axis])
    output = scan.run()
    assert_close(abs(output.image), abs(kspace), 1e-4)
    assert (output.gfactor == 1).all()


def test_a_coarser_output_uses_the_centre_of_k_space():
    scan = make_2d((1, 24, 16), (1, 1), (0, 0), coils=1, noise=0)
    scan.recon = [1, 12, 8]
    centre = fft(SIGNAL * coil_images((1, 24, 16), 1)[0], (1, 2))[:, 6:18, 4:12]
    output = scan.run()
    assert_close(abs(output.image), abs(ifft(centre, (1, 2))) / 2, 1e-4)
    np.testing.assert_allclose(output.noise, np.sqrt(scan.covariance.real.item() / 8), rtol=1e-4)


def test_a_larger_field_of_view_than_encoded_is_framed_by_zeros():
    expected = (scan := make_2d()).run()
    scan.recon[1], scan.recon_fov[1] = 30, 120
    output = scan.run()
    assert_close(output.image, resized(expected.image, 1, 30), 1e-4)
    assert_close(output.gfactor, resized(expected.gfactor, 1, 30), 1e-4)


def test_without_fields_of_view_a_larger_matrix_interpolates():
    scan = make_2d()
    scan.recon = [1, 48, 32]
    expected = scan.run()
    scan.encoded_fov = scan.recon_fov = None
    assert_close(scan.run().image, expected.image, 1e-4)


def test_half_fourier_that_starts_at_the_centre():
    shape, point = (1, 24, 16), (0, 5, 3)
    forms.restrict(scan := make_2d(shape, (1, 1), (0, 0), point=point, noise=0), y=(12, 23))
    expected = scan.run()
    forms.counters_from_zero(scan)
    assert scan.limits[STEP_Y] == (0, 11, 0)
    assert_close(scan.run().image, expected.image, 1e-4)
    check_point(scan, shape, point)


def test_a_contrast_with_a_longer_dwell_has_less_noise():
    scan = make_2d()
    scan.lines += [changed(a, contrast=1, sample_time_us=4 * DWELL) for a in scan.lines]
    first, second = scan.run(**PINNED).volumes(400)
    np.testing.assert_allclose(second, first / 2, rtol=1e-4)
