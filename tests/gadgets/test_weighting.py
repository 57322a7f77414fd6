"""`filter` and `partial_fourier=homodyne` in the chain."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.common.errors import UsageError
from exact_grappa.core.grappa import reconstruction
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts.gadgetron.carrier import Packer, Unpacker
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import DWELL_US, Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import call, written
from tests.support.epi import PHASE_CORRECTION
from tests.support.oracle import CALIBRATION, exact_prescan
from tests.support.running import assert_close, run
from tests.support.scans import fft, ifft

HOMODYNE = {"partial_fourier": "homodyne"}
TOGETHER = {
    "pattern": "2x1",
    "slices": 2,
    "oversampling": 2,
    "partial_fourier": (0.75, 1),
    "epi": Epi(),
    "multiband": Multiband(2, 1 / 2),
}


def lines_of(scan):
    """Return a simulated scan's acquisitions, after a prescan that has its covariance exactly."""
    lines = [line for line in scan.acquisitions() if not line.flags & flags.NOISE]
    return exact_prescan(scan.covariance, 16, DWELL_US) + lines


def replayed(scan, **settings):
    return run(scan.header(), lines_of(scan), **settings)


def impulse_noise(scan, units, edit=lambda lines: lines, **settings):
    """Return the output, and each slice's RMS response to every independent unit of noise.

    An impulse is a further repetition, with the scan's navigators and so its ghost correction.
    """
    lines = edit(lines_of(scan))
    apart = flags.NOISE | CALIBRATION * (not scan.embedded)
    volume = [line for line in lines if not line.flags & apart]
    directions = [unit * row for row in np.linalg.cholesky(scan.covariance).T for unit in units]

    def blank(line, repetition):
        copy = ismrmrd.Acquisition(bytes(line._head))
        copy.idx.repetition, copy.flags = repetition, line.flags & ~CALIBRATION
        if line.flags & PHASE_CORRECTION:
            copy.data[:] = line.data
        return copy

    def acquisitions():
        yield from lines
        rows = [row for row, line in enumerate(volume) if not line.flags & PHASE_CORRECTION]
        samples = [(row, at) for row in rows for at in range(volume[row].number_of_samples)]
        impulses = [(*sample, values) for sample in samples for values in directions]
        for repetition, (row, at, values) in enumerate(impulses, 1):
            copies = [blank(line, repetition) for line in volume]
            copies[row].data[:, at] = values
            yield from copies

    output = run(scan.header(), acquisitions(), image="complex", **settings)
    power = np.zeros((scan.slices, *scan.shape))
    for image in output.series[1]:
        power[image.slice] += abs(image.data[0].astype(complex)) ** 2 * (image.repetition > 0)
    return output, np.sqrt(power / 2)


def first_noise_maps(output):
    maps = sorted((m for m in output.series[400] if not m.repetition), key=lambda m: m.slice)
    return np.array([m.data[0] for m in maps])


def asymmetric(lines, acs_too=True):
    """Leave out the first three samples of the lines."""

    def cut(line):
        if line.flags & flags.NOISE or (line.flags & CALIBRATION and not acs_too):
            return line
        short = ismrmrd.Acquisition(bytes(line._head))
        short.resize(line.number_of_samples - 3, line.active_channels)
        short.data[:], short.center_sample = line.data[:, 3:], line.center_sample - 3
        return short

    return list(map(cut, lines))


def test_oracle_with_a_filter_and_an_asymmetric_echo():
    scan = Simulation((5, 6, 3), 2, "2x1", (4, 3), oversampling=2)
    output, noise = impulse_noise(scan, [1], asymmetric, filter="tukey:0.7")
    np.testing.assert_allclose(first_noise_maps(output), noise, rtol=1e-4)


@pytest.mark.parametrize(
    ("scan", "settings"),
    [
        (Simulation((4, 3, 8), 2, "1x2", (3, 4), partial_fourier=(1, 0.75)), {}),
        (Simulation((6, 12, 1), 3, calibration=(8, 1), snr=200, **TOGETHER), {"filter": "hann"}),
    ],
    ids=["homodyne", "everything"],
)
def test_oracle_with_the_phase_held_fixed(scan, settings, monkeypatch):
    monkeypatch.setattr(reconstruction, "unit_phase", lambda _: np.exp(0.7j))
    output, noise = impulse_noise(scan, [1, 1j], **HOMODYNE, **settings)
    assert output.attribute("PartialFourier") == "homodyne"
    np.testing.assert_allclose(first_noise_maps(output), noise, rtol=1e-4)


@pytest.mark.parametrize(
    ("scan", "settings"),
    [
        (Simulation((24, 32, 1), 4, "2x1", (12, 1), partial_fourier=(0.75, 1), snr=50), {}),
        (Simulation((24, 32, 1), 8, calibration=(16, 1), snr=100, **TOGETHER), {"filter": "hann"}),
    ],
    ids=["homodyne", "everything"],
)
def test_repetitions_with_the_phases_estimated(scan, settings):
    output = replayed(replace(scan, repetitions=101), **HOMODYNE, **settings)
    for slice_, truth in enumerate(scan.truth()[0]):
        images, maps = (
            np.array([m.data[0] for m in output.series[n] if m.slice == slice_ and m.repetition])
            for n in (1, 400)
        )
        inside = truth > 0.3 * np.median(truth[truth > 0])
        seen = images.var(axis=0, ddof=1)[inside] / maps[0][inside] ** 2
        assert np.sqrt(seen.mean()) == pytest.approx(1, abs=0.03)


def raised_cosine(size, fraction):
    from_edge = np.minimum(np.arange(size), size - np.arange(size))
    return (1 - np.cos(np.pi * np.minimum(from_edge / (fraction * size / 2), 1))) / 2


@pytest.mark.parametrize(("name", "fraction"), [("hann", 1), ("tukey:0.5", 0.5)])
def test_the_filter_in_closed_form(name, fraction):
    """One coil is its own combination, and then g is 1 and the noise follows Parseval."""
    scan = Simulation((12, 8, 6), 1, "full", (0, 0), oversampling=2)
    plain, filtered = (replayed(scan, combine="sos", filter=each) for each in ("off", name))
    z, y, x = (raised_cosine(size, fraction) for size in scan.shape)
    window = z[:, None, None] * y[:, None] * x
    lines = [line for line in lines_of(scan) if not line.flags & flags.NOISE]
    kspace = np.zeros((*scan.shape[:2], scan.samples), complex)
    for line in lines:
        kspace[line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1] = line.data[0]
    image = ifft(kspace, (0, 1, 2))[..., 6:18]
    assert_close(plain.image, abs(image), 1e-5)
    assert_close(filtered.image, abs(ifft(window * fft(image, (0, 1, 2)), (0, 1, 2))), 1e-5)
    np.testing.assert_allclose(filtered.noise, plain.noise * np.mean(window**2) ** 0.5, rtol=1e-5)
    assert (filtered.gfactor == 1).all()
    assert filtered.attribute("Filter") == name


def test_estimates_see_the_unfiltered_lines():
    scan = Simulation((32, 32, 1), 4, "2x1", (12, 1), noise_lines=0)
    context = Context(parse_header(scan.header()))
    plain, filtered = (
        next(calibrate(scan.acquisitions(), replace(context, properties={"filter": name}))).model
        for name in ("off", "hann")
    )
    np.testing.assert_array_equal(filtered.covariance, plain.covariance)
    np.testing.assert_array_equal(filtered.links.weights, plain.links.weights)
    assert replayed(scan, filter="hann").notes == replayed(scan).notes


@pytest.mark.parametrize("parts", [(0.625, 1), (1, 0.625)])
def test_homodyne_restores_the_resolution(parts):
    full = Simulation((8, 32, 32), 2, "full", (0, 0), snr=1e4)
    partial = replace(full, partial_fourier=parts)
    truth, zero = replayed(full).image, replayed(partial).image
    restored = replayed(partial, **HOMODYNE)
    assert np.linalg.norm(restored.image - truth) < 0.6 * np.linalg.norm(zero - truth)
    assert (restored.gfactor == 1).all()


SMALL = Simulation((8, 16, 1), 2, "2x1", (8, 1), partial_fourier=(0.75, 1), repetitions=3)


def test_complex_keeps_homodynes_sign():
    signed, plain = (replayed(SMALL, **HOMODYNE, image=kind) for kind in ("complex", "magnitude"))
    assert signed.image.real.min() < 0
    assert not signed.image.imag.any()
    np.testing.assert_array_equal(abs(signed.image), plain.image)


def test_the_carrier_keeps_the_weights_and_repetitions_share_them():
    context = Context(parse_header(SMALL.header()), {"filter": "hann", **HOMODYNE})
    sent, packer = list(calibrate(SMALL.acquisitions(), context)), Packer()
    carried = list(Unpacker([image for each in sent for image in packer.pack(each)], 2**24))
    assert carried[1].model is carried[2].model
    images, maps = zip(
        *(
            (reconstruction.reconstruct_image(v.model, v.lines), exact_maps(v.model).noise)
            for v in (sent[2], carried[2])
        ),
        strict=True,
    )
    np.testing.assert_array_equal(*images)
    np.testing.assert_array_equal(*maps)


def test_homodyne_leaves_a_whole_scan_alone():
    scan = Simulation((8, 32, 1), 4, "3x1", (12, 1))
    output = replayed(scan, **HOMODYNE)
    np.testing.assert_array_equal(output.image, replayed(scan).image)
    assert any("homodyne has no effect" in note for note in output.notes)
    assert "ExactGrappa_PartialFourier" not in output.series[1][0].meta


def test_unequal_echoes_are_named():
    lines = asymmetric(lines_of(SMALL), acs_too=False)
    assert any("may be off" in note for note in run(SMALL.header(), lines, filter="hann").notes)


@pytest.mark.parametrize(
    "settings",
    [
        {"combine": "sos", **HOMODYNE},
        *({"filter": name} for name in ("tukey", "tukey:2", "tukey:nan", "hann:1", "gauss")),
    ],
)
def test_wrong_settings(settings):
    with pytest.raises(UsageError, match=r"sos has none|valid: off, hann"):
        replayed(SMALL, **settings)


def test_the_tools(tmp_path):
    path = written(replace(SMALL, repetitions=24), tmp_path / "scan.h5")
    both = "--set", "filter=hann", "--set", "partial_fourier=homodyne"
    checks = "--replicas", 20, "--recalibrate", "--repetitions"
    verified, planned = call("verify", path, *both, *checks), call("plan", path, *both)
    assert verified.returncode == 0, verified.stdout + verified.stderr
    assert "at a fixed phase" in verified.stdout
    assert planned.returncode == 2
    assert "plan takes neither filter" in planned.stderr
    whole = written(replace(SMALL, partial_fourier=(1, 1)), tmp_path / "whole.h5")
    assert "homodyne has no effect" in call("inspect", whole, *both).stdout
