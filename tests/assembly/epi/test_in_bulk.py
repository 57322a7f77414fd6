"""EPI's arithmetic is done on many lines and shots at once, with the results of one at a time."""

import ismrmrd
import numpy as np
import pytest

from exact_grappa.assembly.collection.collected import FinishedVolumes
from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.assembly.epi import navigation
from exact_grappa.assembly.readout.echo import Echo, echo_groups
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.common.settings import Settings
from exact_grappa.core.epi.phase_fit import smooth_phases
from exact_grappa.core.epi.ramps import Ramps
from exact_grappa.mrd.block import Block, head_bytes
from exact_grappa.mrd.header import parse_header
from tests.support.epi import Epi
from tests.support.running import assert_close
from tests.support.scans import REVERSE, changed


def gaussian(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("planes", [12, 13])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("conjugated", [False, True])
def test_the_real_product_regrids_and_transforms(planes, reverse, conjugated):
    ramps = Ramps(up=5, flat=14, down=8, dwell=1, samples=24, kept=range(24), resolution=11)
    readout = Readout(24, 0, 24, planes, 1, conjugated, ramps=ramps, offset=0.3)
    samples = gaussian(5, 3, 24)

    k, shortfall = (-each[::-1] if reverse else each for each in ramps.positions())
    centred = (samples.conj() if conjugated else samples) * np.exp(-0.6j * np.pi * shortfall)
    frequencies, x = np.arange(-5, 6), np.arange(planes) - planes // 2
    even, *_ = np.linalg.lstsq(np.sinc(k[:, None] - frequencies), centred.reshape(-1, 24).T, None)
    expected = np.exp(2j * np.pi * np.outer(x / planes, frequencies)) @ even * 24**0.5 / 11

    found = transform(readout, Echo(-12, 24, reverse), samples.astype(np.complex64))
    assert_close(found, expected.reshape(planes, 5, 3), 1e-5)


@pytest.mark.parametrize("pattern", ["frfrf", "rf", "ffrrffr", "frrrf"])
def test_each_polarity_gets_its_own_lines(pattern):
    data = gaussian(len(pattern), 2, 8).astype(np.complex64)
    lines = [
        ismrmrd.Acquisition.from_array(samples, flags=REVERSE * (letter == "r"))
        for samples, letter in zip(data, pattern, strict=True)
    ]
    run = Block(b"".join(map(head_bytes, lines)), data, np.empty((len(data), 8, 0)))
    groups = echo_groups(run, is_siemens=False, is_epi=True)
    assert sorted(row for group in groups for row in group.rows) == list(range(len(pattern)))
    for echo, rows, samples, _ in groups:
        assert {pattern[row] for row in rows} == {"r" if echo.reverse else "f"}
        np.testing.assert_array_equal(samples, data[rows, :, :: -1 if echo.reverse else 1])
        assert np.shares_memory(samples, data) or pattern == "ffrrffr"


def test_each_row_gets_its_own_smooth_phase():
    x = np.arange(-24, 24) / 48
    phases = np.array([0.3 + 20 * x + x**2, -1 - 9 * x, 0 * x])
    sizes = np.array([1e12, 1e-12, 0])[:, None] * (abs(x) < 0.3)
    found, likeness = smooth_phases(sizes * np.exp(1j * phases))
    np.testing.assert_allclose(found[:, abs(x) < 0.3], phases[:, abs(x) < 0.3], atol=1e-6)
    np.testing.assert_allclose(likeness, sizes.sum(axis=1))


@pytest.mark.parametrize("shape", [(1, 16, 12), (4, 8, 12)], ids=["2D", "3D"])
def test_navigators_that_are_measured_together_stay_with_their_shots(shape, monkeypatch):
    scans = [
        Epi(shape, shots=2, variation=0.3, errors=(constant, 2.5, 1.5, 0.03), offset=offset).scan()
        for constant, offset in [(0.7, 0), (-0.4, 5), (1.1, 0)]
    ]
    lines = [changed(line, slice=index) for index, scan in enumerate(scans) for line in scan.lines]

    def collected():
        collector = Collector(parse_header(scans[0].xml()), Settings(), 2**30, print)
        *_, last = collector.collect(lines)
        assert isinstance(last, FinishedVolumes)
        return last.volumes

    def ghosts(volume):
        found = navigation.navigations(volume, volume.readout.for_slice(volume.head), coils=3)
        return [found[number].ghost for number in volume.shots]

    alone = [ghosts(volume) for volume in collected()]
    assert np.shape(alone) == (3, 2 * shape[0], 12)
    volumes = collected()
    navigation.measure_together(volumes)
    monkeypatch.delattr(navigation, "_measured")  # The store must have the answers.
    np.testing.assert_allclose([ghosts(volume) for volume in volumes], alone, atol=1e-6)
