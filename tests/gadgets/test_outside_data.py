"""Real scans, and another project's simulation. Run with -s to see the figures."""

import h5py
import numpy as np
import pytest
from scipy import ndimage

import exact_grappa
from exact_grappa.assembly.readout.echo import echo_groups
from exact_grappa.core.kspace.patterns import acs_mask, parse_pattern
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.block import Block
from tests.support.literal import centred_ifft
from tests.support.running import run, shared
from tests.support.scans import changed, position


def replayed(name, **settings):
    with open_scan(shared(f"data/{name}")) as scan:
        return run(scan.header.xml, scan.messages, **settings)


def raw_lines(name):
    """Return the noise line, and the other lines by ky, read without the product."""
    with h5py.File(shared(f"data/{name}"), "r") as file:
        records = file["dataset/data"][:]
    coils = records["head"]["active_channels"][0]
    noise, *lines = (data.view(np.complex64).reshape(coils, -1) for data in records["data"])
    return noise, dict(zip(records["head"]["idx"]["kspace_encode_step_1"][1:], lines, strict=True))


def air_of(image):
    """Mark the 16 emptiest columns. Above and below the bottles, the air holds their ringing."""
    return np.broadcast_to((image**2).sum(axis=0).argsort().argsort() < 16, image.shape)


def seen_over_predicted(image, noise, air):
    ratio = np.sqrt(np.mean(abs(image[air]) ** 2 / (2 * noise[air] ** 2)))
    print(f"noise seen in {air.sum()} voxels of air, over the map: {ratio:.3f}")
    return ratio


@pytest.fixture(scope="module")
def siemens():
    return replayed("siemens_2d_r3.h5")


def test_siemens_is_unaliased(siemens):
    assert siemens.image.shape == (1, 144, 192)
    image = siemens.image[0]
    # The bottles span rows 39 to 122, so their aliases would fall in these rows, as bright as they.
    assert image[np.r_[:30, 133:144]].max() < 0.05 * image[55:105, 113:163].mean()


@pytest.mark.parametrize("source", ["background", "prescan"])
def test_siemens_air_matches_the_noise_map(siemens, source):
    """The air holds signal too, so the same weights are applied to a copy that is rid of it.

    A Hann window of unit power stops the ringing along x. The 11 central lines spread signal along
    x, and are muted. They fill no other line, so they take 11 / 106 of the unaccelerated variance.
    The air's 1200 independent voxels give the ratio to 1.5 %.
    """
    with open_scan(shared("data/siemens_2d_r3.h5")) as scan:
        xml, (prescan, *lines) = scan.header.xml, scan.messages
    hann = np.sqrt(8 / 3) * np.sin(np.pi * (np.arange(384) + 0.5) / 384) ** 2
    gains = [1e-6 if abs(position(line)[1] - 54) < 6 else hann for line in lines]
    again = [
        changed(a, g * a.data, repetition=1, flags=0) for a, g in zip(lines, gains, strict=True)
    ]
    output = run(xml, [prescan] * (source == "prescan") + lines + again)
    assert output.attribute("NoiseSource") == source
    image, gfactor, noise = (output.volumes(series)[1, 0] for series in (1, 20, 400))
    muted = 11 / 106 / (gfactor**2 * 106 / len(lines))
    ratio = seen_over_predicted(image, noise * np.sqrt(1 - muted), air_of(siemens.image[0]))
    assert ratio == pytest.approx(1, abs=0.05)


def test_siemens_with_a_constant_combination(siemens):
    def cropped(line):
        profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(line.conj(), -1), norm="ortho"), -1)
        return np.fft.fftshift(
            np.fft.fft(np.fft.ifftshift(profile[:, 96:288], -1), norm="ortho"), -1
        )

    noise, lines = raw_lines("siemens_2d_r3.h5")
    kspace, mask = np.zeros((14, 1, 144, 192), complex), np.zeros((1, 144), bool)
    for ky, line in lines.items():
        kspace[:, 0, ky + 18], mask[0, ky + 18] = cropped(line), True
    passband = cropped(noise).astype(complex)
    covariance = passband @ passband.conj().T / 192 * 20 / 2.4
    support = (abs(np.arange(144) - 70.5) < 53)[None]
    model = exact_grappa.fit(
        kspace, mask, covariance=covariance, support=support, combination=np.ones(14)
    )
    image, noise_map = exact_grappa.apply(model, kspace)[0], exact_grappa.noise_maps(model).noise[0]
    assert seen_over_predicted(image, noise_map, air_of(siemens.image[0])) == pytest.approx(
        1, abs=0.1
    )


def test_sirf_is_unaliased():
    """The side of the skull would fold half a field of view away, into the air."""
    kspace = np.zeros((4, 1, 256, 256), complex)
    for ky, line in raw_lines("sirf_2d_r2.h5")[1].items():
        kspace[:, 0, ky] = line if ky % 2 == 0 else 0
    folded = np.linalg.norm(ndimage.gaussian_filter(centred_ifft(kspace)[:, 0], (0, 2, 2)), axis=0)
    image = abs(ndimage.gaussian_filter(replayed("sirf_2d_r2.h5", image="complex").image[0], 2))

    def ghost(values):
        return np.roll(values, 128, axis=0)[100:156, 10:40].mean() / values[100:156, 10:40].mean()

    assert ghost(folded) > 0.9
    assert ghost(image) < 0.1


@pytest.mark.parametrize("pattern", ["2x2", "caipi:2x2", "vd", "random"])
def test_undersampled_brain_is_close_to_the_fully_sampled_one(pattern):
    samples = np.fromfile(shared("data/brain_kykz.cfl"), np.complex64).reshape(8, 180, 230, 1)
    acs = acs_mask((180, 230), 24, 24, ellipse=False)
    mask = parse_pattern(pattern, (180, 230)).mask | acs
    model = exact_grappa.fit(samples, mask, covariance=np.eye(8), calibration=acs)
    reference = np.linalg.norm(centred_ifft(samples), axis=0)
    head = reference > 0.15 * reference.max()

    def error(image):
        return np.linalg.norm((image - reference)[head]) / np.linalg.norm(reference[head])

    filled = error(abs(exact_grappa.apply(model, samples)))
    unfilled = error(np.linalg.norm(centred_ifft(samples * mask[..., None]), axis=0))
    print(f"{pattern}: NRMSE {filled:.3f}, zero-filled {unfilled:.3f}")
    assert filled < 0.1 and filled < 0.6 * unfilled


def test_siemens_spine_coil_lies_behind_the_body_coil():
    """The patient is supine, and y of the patient's coordinates points to the back."""
    depth = {}
    for group in ("Spine", "Body"):
        with open_scan(shared("data/siemens_2d_r3.h5")) as scan:
            keep = [name.startswith(group) for name, _ in scan.header.coil_labels]
            output = run(scan.header.xml, [changed(a, a.data[keep]) for a in scan.messages])
        image, power = output.series[1][0], output.image[0] ** 2
        row = np.average(np.arange(144) - 72, weights=power.sum(axis=1))
        depth[group] = row * image.field_of_view[1] / 144 * image.phase_dir[1]
    assert depth["Spine"] - depth["Body"] > 30


def test_siemens_polarities_peak_at_the_same_sample():
    with open_scan(shared("data/siemens/epi.h5")) as scan:
        lines = map(Block.of, list(scan.messages)[:2])
        navigators = [echo_groups(line, is_siemens=True, is_epi=True)[0] for line in lines]
    reverse, forward = (
        echo.first + np.average(np.arange(echo.samples), weights=(abs(data) ** 4).sum(axis=0))
        for echo, _, (data,), _ in navigators
    )
    # Both peak about 0.6 early in time, so they straddle the centre of the plain reversal.
    assert (reverse + forward) / 2 == pytest.approx(-0.5, abs=0.25)


@pytest.mark.parametrize("name", ["asymmetric_echo", "gre_2_repetitions", "pulseq_32_coils"])
def test_real_scans_get_no_warning_but_for_their_missing_noise(name):
    output = replayed(f"siemens/{name}.h5")
    notes = [note for note in output.notes if "no noise measurement" not in note]
    # The Pulseq scan has no labels, and a note says how its lines are taken.
    assert ["taken in the order of ky" in note for note in notes] == [True] * ("pulseq" in name)
    assert (output.gfactor == 1).all()


def test_real_epi_is_round_and_has_little_ghost_in_all_three_forms():
    names = "epi.dat", "epi.h5", "epi_stylesheet.h5"
    first, *others = (replayed(f"siemens/{name}", combine="sos") for name in names)
    for other in others:
        np.testing.assert_allclose(other.image, first.image, rtol=1e-5)
        np.testing.assert_allclose(other.noise, first.noise, rtol=1e-5)
    assert [note for note in first.notes if "no noise measurement" not in note] == []
    image = first.image[0]
    mask = image > 0.4 * np.percentile(image, 99)
    filled = ndimage.binary_fill_holes(mask)
    ghost = np.roll(mask, 40, axis=0) & ~ndimage.binary_dilation(filled, iterations=3)
    print(f"ghost {(share := image[ghost].mean() / image[mask].mean()):.3f}")
    assert share < 0.10
    # An air bubble flattens the top, so fit a circle to the lower half.
    y, x = np.argwhere(filled & ~ndimage.binary_erosion(filled)).T
    y, x = y[y > 45], x[y > 45]
    a, b, _ = np.linalg.lstsq(np.c_[2 * y, 2 * x, np.ones(len(x))], x**2 + y**2, rcond=None)[0]
    assert np.hypot(y - a, x - b).std() < 0.5
