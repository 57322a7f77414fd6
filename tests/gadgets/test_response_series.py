"""The response in a chain: its series, its recorded mean, the note and the summary."""

import re

import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.core.foreground import inside_object
from exact_grappa.mrd.attributes.response import recorded_response
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import call, written
from tests.support.multiband import Stack
from tests.support.oracle import CALIBRATION
from tests.support.points import point_kspace, sampled_voxels
from tests.support.running import run
from tests.support.scans import changed, make_2d, make_scan, position

RESPONSE = 430


def assumed_sensitivity(model, voxel):
    """Return s in a (z, y, x) voxel, scaled so that the combination gives 1."""
    m = model.combination.slab(model.grid, slice(None)).vectors().T[(..., *voxel)].astype(complex)
    return model.covariance @ m.conj() / (m @ model.covariance @ m.conj())


def models_of(xml, acquisitions):
    path = ScanPath(Context(parse_header(xml)))
    return [volume.fit.model for volume in path.fitted_volumes(acquisitions)]


@pytest.mark.parametrize(
    ("make", "recon_y", "fov_y"),
    [
        (make_2d, 24, 96),
        (make_2d, 36, 96),
        (make_2d, 18, 72),
        (make_2d, 20, 96),
        (make_scan, 21, 42),
    ],
    ids=["plain", "padded", "cropped", "fewer lines", "3D, padded and cropped"],
)
def test_a_point_in_a_later_repetition_keeps_the_response(make, recon_y, fov_y):
    scan = make()
    scan.recon[1], scan.recon_fov[1] = recon_y, fov_y
    (model,) = models_of(scan.xml(), scan.acquisitions())
    volume, voxels = list(scan.lines), sampled_voxels(model.shape)
    for repetition, voxel in enumerate(voxels, 1):
        mm = (np.array(voxel) - np.array(scan.recon) // 2) * scan.recon_fov / scan.recon
        k = np.indices(scan.encoded).T - np.array(scan.encoded) // 2
        wave = np.exp(-2j * np.pi * k @ (mm / scan.encoded_fov)).T
        point = np.multiply.outer(assumed_sensitivity(model, voxel), wave)
        for line in volume:
            samples, flags = point[(slice(None), *position(line))], line.flags & ~CALIBRATION
            scan.lines.append(changed(line, samples, flags=flags, repetition=repetition))
    output = scan.run(maps="response")
    assert set(output.series) == {1, RESPONSE}
    whole = model.sampling.support.sum() * np.sqrt(scan.encoded[2] / model.sampling.mask.size)
    for voxel, image in zip(voxels, output.volumes(1)[1:], strict=True):
        kept = abs(image[voxel]) / whole
        assert output.volumes(RESPONSE)[0][voxel] == pytest.approx(kept, abs=1e-4)


@pytest.mark.parametrize(("step", "origin"), [(1, "first"), (2, "middle")])
def test_a_point_in_a_simultaneous_slice_carries_its_blips(step, origin, tmp_path):
    stack = Stack(slices=3, step=step, start=step - 1, origin=origin, signal=300)
    given = {"references": stack.kspace[:, :, stack.central], "covariance": stack.covariance}
    kspace = stack.collapsed(range(3))
    scan = stack.scan()
    in_chain = scan.run(maps="response", multiband=3).volumes(RESPONSE)
    for member in range(3):
        model = eg.fit(kspace, stack.mask, member=member, **given)
        eg.save_model(model, tmp_path / f"{member}.npz")
        model = eg.load_model(tmp_path / f"{member}.npz")
        response = eg.noise_maps(model).response
        assert response.min() < 0.97
        for voxel in sampled_voxels(stack.size):
            point = point_kspace(assumed_sensitivity(model, (0, *voxel)), voxel, stack.size)
            kept = eg.apply(model, point * stack.z_blips(range(3), member))[voxel]
            assert response[voxel] == pytest.approx(abs(kept), abs=1e-4)
        assert np.median(in_chain[member]) == pytest.approx(np.median(response), abs=0.03)


def test_the_default_series_stay_and_every_image_records_the_mean():
    scan = Simulation((48, 48, 1), 8, "3x1", (16, 1), slices=2)
    output = run(scan.header(), scan.acquisitions())
    assert set(output.series) == {1, 20, 400}
    whole = run(scan.header(), scan.acquisitions(), maps="noise,response")
    assert whole.series[RESPONSE][0].meta["GADGETRON_DataRole"] == "Response"
    for index in range(2):
        inside = inside_object(whole.volumes(1)[index], whole.volumes(400)[index])
        expected = whole.volumes(RESPONSE)[index][inside].mean()
        for images in output.series.values():
            assert recorded_response([images[index].meta]) == pytest.approx(expected, abs=0.015)


def test_slices_of_air_hardly_count():
    def slice_(mean, share):
        return {"ExactGrappa_MeanResponse": mean, "ExactGrappa_ObjectShare": share}

    assert recorded_response([slice_("1", "0.49"), slice_("0.5", "0.01")]) == pytest.approx(0.99)
    assert recorded_response([slice_("0.4", "0"), slice_("nan", "1"), slice_(["1"], "1")]) == 0.4
    assert recorded_response([{}]) is None


@pytest.mark.parametrize(("snr", "notes"), [(5, 1), (200, 0)])
@pytest.mark.parametrize("chain", ["exact_grappa", "exact_grappa_scanner"])
def test_replay_shows_it_beside_g_with_one_note_if_it_is_low(snr, notes, chain, tmp_path):
    scan = Simulation((48, 48, 1), 8, "3x1", (16, 1), snr=snr, slices=4, repetitions=2)
    raw, result = written(scan, tmp_path / "raw.h5"), tmp_path / "result.h5"
    done = call("replay", raw, "-o", result, "--chain", chain)
    g, response = re.search(r"mean g (\S+), mean response (\S+)\n", done.stdout).groups()
    maps = eg.replay(raw, maps="gfactor,noise,response")
    inside = inside_object(maps.image[:4], maps.noise[:4])
    assert float(g) == pytest.approx(maps.gfactor[:4][inside].mean(), abs=0.011)
    assert float(response) == pytest.approx(maps.response[:4][inside].mean(), abs=0.025)
    assert len(re.findall(r"note: the mean response .* exact-grappa coil", done.stderr)) == notes
    assert call("report", result, "-o", tmp_path / "page.html").returncode == 0
    page = (tmp_path / "page.html").read_text()
    assert "Mean response" in page and f"<td>{response}</td>" in page
    assert ("g is low at that price" in page) == bool(notes)
