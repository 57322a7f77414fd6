"""Simulated sequences give their object, in its place, with exact maps."""

import warnings
from itertools import product

import ismrmrd
import numpy as np
import pytest

import exact_grappa
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd import flags
from tests.support.oracle import exact_prescan, impulse_maps, random_covariance
from tests.support.pulseq import (
    COILS,
    DWELL,
    FOV,
    SIZE,
    Simulated,
    Writer,
    accelerated,
    files,
    gradient_echo,
    truth,
)
from tests.support.running import assert_close, run

PHASE_CORRECTION = flags.bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
FULL = range(-8, 8)


def replayed(folder, writer, **options):
    """Return the result, and the codes of its warnings about anything but the noise."""
    scan, sequence = files(folder, writer, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = exact_grappa.replay(scan, sequence=sequence, combine="sos")
    codes = [found.message.code for found in caught]
    return result, [code for code in codes if "noise" not in code]


def placed(folder, writer, **options):
    scan, sequence = files(folder, writer, **options)
    with open_scan(scan, sequence=sequence) as opened:
        return opened.header, list(opened.messages)


def assert_shows(image, expected, tolerance=0.01):
    assert_close(image / image.max(), expected / expected.max(), tolerance)


def epi(lines=FULL, navigators=3, writer=None, **options):
    writer = writer or Writer()
    writer.excite()
    for echo, y in enumerate([0] * navigators + list(lines)):
        writer.line(y, sign=(-1) ** echo, **options)
    return writer


def spin_echo_trains():
    writer = Writer()
    for shot in range(4):
        writer.excite()
        for y in FULL[shot::4]:
            writer.move_to([3, 0, 0])
            writer.refocus()
            writer.line(y)
    return writer


def separate_acs(repetitions=1):
    return gradient_echo([*range(-5, 5), *list(FULL[::2]) * repetitions])


IMAGES = {
    "in order": gradient_echo,
    "descending": lambda: gradient_echo(FULL[::-1]),
    "centric": lambda: gradient_echo(sorted(FULL, key=abs)),
    "between the lines": lambda: gradient_echo(np.arange(16) - 7.5),
    "reversed readout": lambda: gradient_echo(sign=-1),
    "asymmetric echo": lambda: gradient_echo(missing=4),
    "partial Fourier": lambda: gradient_echo(range(-6, 8)),
    "accelerated": lambda: gradient_echo(accelerated()),
    "separate ACS": separate_acs,
    "spin-echo trains": spin_echo_trains,
    "EPI": epi,
    "descending EPI": lambda: epi(FULL[::-1]),
    "ramp-sampled EPI": lambda: epi(ramps=True),
    "EPI in two shots": lambda: epi(FULL[1::2], writer=epi(FULL[::2])),
    "accelerated EPI": lambda: epi(FULL[::2], writer=gradient_echo(range(-5, 5))),
}


@pytest.mark.parametrize("name", IMAGES)
def test_the_image_is_the_object(name, tmp_path):
    result, codes = replayed(tmp_path, IMAGES[name]())
    assert codes == []
    assert len(result.image) == 1
    assert_shows(result.image[0], truth(), 0.02)
    assert_close(result.geometry[0]["field_of_view"][:2], [200, 200], 1e-3)


@pytest.mark.parametrize("name", ["spin-echo trains", "ramp-sampled EPI"])
def test_an_older_file_of_another_vendor(name, tmp_path):
    result, _ = replayed(tmp_path, IMAGES[name](), version_1_4=True, siemens=False)
    assert_shows(result.image[0], truth(), 0.02)


def test_without_a_defined_field_of_view_the_readout_is_kept_whole(tmp_path):
    result, _ = replayed(tmp_path, gradient_echo(accelerated(), writer=Writer(fov=None)))
    assert_shows(result.image[0, ..., 8:24], truth(), 0.02)


def volume(axes="xyz"):
    writer = Writer(axes=axes)
    for z, y in product(range(-4, 4), FULL):
        if (y + z) % 2 == 0 or (abs(y) < 4 and abs(z) < 3):
            writer.excite()
            writer.line(y, z)
    return writer


def test_a_volume_that_is_read_along_z(tmp_path):
    result, codes = replayed(tmp_path, volume("zxy"), depth=8)
    assert codes == []
    assert_shows(result.image[0], truth(8), 0.03)
    directions = [result.geometry[0][name] for name in ("read_dir", "phase_dir", "slice_dir")]
    np.testing.assert_array_equal(directions, np.eye(3)[[2, 0, 1]])


def slices_and_echoes(repetitions=1):
    writer = Writer()
    for repetition, y, number in product(range(repetitions), accelerated(), (2, 0, 1)):
        writer.excite(position=0.02 * (number - 1))
        for echo in range(2):
            writer.line(y, sign=(-1) ** echo, gain=1 + number + 3 * echo + 6 * repetition)
    return writer


def test_slices_echoes_and_repetitions(tmp_path):
    result, codes = replayed(tmp_path, slices_and_echoes(repetitions=2))
    assert codes == []
    assert len(result.image) == 12
    for image, counters, geometry in zip(
        result.image, result.counters, result.geometry, strict=True
    ):
        gain = 1 + counters["slice"] + 3 * counters["contrast"] + 6 * counters["repetition"]
        assert_close(image / result.image[0].max(), gain * truth() / truth().max(), 0.02)
        assert geometry["position"] == pytest.approx([0, 0, 20 * counters["slice"] - 20], abs=1e-3)


@pytest.mark.parametrize("scanner_places_them", [False, True])
def test_listed_slices_are_moved_only_once(scanner_places_them, tmp_path):
    writer = Writer()
    writer.sequence.set_definition("SlicePositions", [-0.01, 0.01])
    for number, y in product(range(2), FULL):
        writer.excite(position=0.02 * number - 0.01)
        writer.line(y, SLC=number)
    scan = Simulated(writer)
    for number, line in enumerate(scan.lines):
        line.position[2] = (20 * (number // 16) - 10) * scanner_places_them
    with open_scan(scan.write(tmp_path / "a.h5"), sequence=writer.write(tmp_path / "a.seq")) as a:
        positions = [line.position[2] for line in a.messages]
    assert positions == pytest.approx([-10] * 16 + [10] * 16, abs=1e-3)


def test_a_separate_acs_serves_every_repetition(tmp_path):
    result, _ = replayed(tmp_path, separate_acs(repetitions=3))
    assert_shows(result.image, np.array([truth()] * 3), 0.02)


@pytest.mark.parametrize(
    ("make", "depth"),
    [(IMAGES["accelerated"], 1), (slices_and_echoes, 1), (volume, 8)],
    ids=["2D", "slices and echoes", "3D"],
)
def test_the_maps_are_those_of_impulses(make, depth, tmp_path):
    header, lines = placed(tmp_path, make(), depth=depth, siemens=False, noise=0.05)
    lines = [line for line in lines if line.idx.slice == line.idx.contrast == 0]
    covariance = random_covariance(COILS)
    scan = [*exact_prescan(covariance, 2 * SIZE, 1e6 * DWELL), *lines]
    output = run(header.xml, scan, image="complex")
    # With flags on the ACS, the impulses take the scan's weights, and are not fitted themselves.
    for line in lines:
        y, z = line.idx.kspace_encode_step_1 - SIZE // 2, line.idx.kspace_encode_step_2 - depth // 2
        if (abs(y) < 4 and abs(z) < 3) if depth > 1 else abs(y) <= 4:
            line.flags |= flags.CALIBRATION_AND_IMAGING
    support = np.ndindex(depth, SIZE)
    _, gfactor, noise = impulse_maps(header.xml, scan, lines, support, covariance)
    np.testing.assert_allclose(output.gfactor, gfactor, rtol=1e-4)
    np.testing.assert_allclose(output.noise, noise, rtol=1e-4)


def test_the_noise_map_of_ramp_sampled_epi_is_that_of_impulses(tmp_path):
    writer = epi(FULL[::2], writer=epi(FULL, ramps=True), ramps=True)
    header, lines = placed(tmp_path, writer, siemens=False, noise=0.05)
    frame = lines[-11:]
    # A line's samples differ only in their course along x, so two lines get every sample.
    impulses = [(row, 0, sample) for row, sample in np.ndindex(2, 2 * SIZE)]
    impulses += [(row, coil, SIZE) for row, coil in np.ndindex(8, COILS)]

    def acquisitions():
        yield from exact_prescan(np.eye(COILS), 2 * SIZE, 1e6 * DWELL)
        yield from lines
        for number, (row, coil, sample) in enumerate(impulses, 1):
            for at, line in enumerate(frame):
                copy = ismrmrd.Acquisition(line.getHead(), line.data * (at < 3))
                copy.idx.repetition = number
                copy.data[coil, sample] += at == row + 3
                yield copy

    output = run(header.xml, acquisitions(), image="complex")
    power = abs(output.volumes(1)[1:, 0].astype(complex)) ** 2
    along_x = power[: 4 * SIZE].sum(axis=1).reshape(2, 2 * SIZE, SIZE)
    gains = along_x.sum(axis=1) / along_x[:, SIZE]
    variance = np.einsum("npcyx,px->yx", power[4 * SIZE :].reshape(4, 2, COILS, SIZE, SIZE), gains)
    np.testing.assert_allclose(output.noise[0], np.sqrt(variance / 2), rtol=1e-4)


def test_noise_and_navigators_are_flagged(tmp_path):
    writer = Writer()
    writer.adc(gain=0)
    header, lines = placed(tmp_path, epi(range(8), navigators=2, writer=writer))
    kinds = [line.flags & ~flags.REVERSE for line in lines]
    assert kinds == [flags.NOISE] + [PHASE_CORRECTION] * 2 + [0] * 8
    assert [line.sample_time_us for line in lines] == [20] * 11
    assert ismrmrd.xsd.CreateFromDocument(header.xml).encoding[0].trajectory.value == "epi"


@pytest.mark.parametrize("is_own", [True, False])
def test_noise_that_the_scanner_flagged(is_own, tmp_path):
    """The noise of an adjustment keeps its dwell time, and may stand in for the sequence's."""
    writer = Writer()
    writer.adc(gain=0, NOISE=1)
    scan = Simulated(gradient_echo(writer=writer, NOISE=0))
    scan.lines[0].flags, scan.lines[0].measurement_uid = flags.NOISE, int(not is_own)
    with open_scan(scan.write(tmp_path / "a.h5"), sequence=writer.write(tmp_path / "a.seq")) as a:
        noise, *lines = a.messages
    assert noise.sample_time_us == (20 if is_own else 7)
    assert [line.idx.kspace_encode_step_1 for line in lines] == list(range(16))


def labelled(labels_of, lines=FULL):
    writer = Writer()
    for number, y in enumerate(lines):
        writer.excite()
        writer.line(y, **labels_of(number, y))
    return writer


def test_labels_outweigh_what_is_inferred(tmp_path):
    writer = labelled(lambda number, y: {"SET": number // 16}, [*FULL, *FULL])
    result, _ = replayed(tmp_path, writer)
    assert [(each["set"], each["repetition"]) for each in result.counters] == [(0, 0), (1, 0)]


def test_labels_that_count_against_the_gradient_turn_the_direction(tmp_path):
    result, codes = replayed(tmp_path, labelled(lambda _, y: {"LIN": 8 - y}, range(-7, 9)))
    assert codes == []
    assert_shows(result.image[0], np.roll(truth()[:, ::-1], 1, axis=1))
    assert list(result.geometry[0]["phase_dir"]) == [0, -1, 0]


def test_labels_that_contradict_the_gradient_give_a_warning(tmp_path):
    writer = labelled(lambda number, _: {"LIN": number}, sorted(FULL, key=lambda y: y % 2))
    assert "pulseq-labels-differ" in replayed(tmp_path, writer)[1]


def test_a_labelled_acs(tmp_path):
    writer = labelled(lambda _, y: {"REF": -4 <= y < 4, "IMA": y % 2 == 0}, accelerated())
    header, lines = placed(tmp_path, writer)
    assert header.encodings[0].calibration_mode == "embedded"
    assert [line.flags for line in lines[1:4]] == [
        0,
        flags.CALIBRATION_AND_IMAGING,
        flags.CALIBRATION_ONLY,
    ]


def test_a_lattice_without_an_acs_keeps_its_field_of_view(tmp_path):
    (encoding,) = placed(tmp_path, gradient_echo(FULL[::2]))[0].encodings
    assert (encoding.encoded.matrix, encoding.acceleration) == ((1, 16, 32), (1, 2))
    assert encoding.encoded.fov[1] == 1000 * FOV


def test_spoiling_that_the_receiver_does_not_follow(tmp_path):
    writer = Writer()
    for number, y in enumerate(FULL):
        phase = np.radians(117 * number * (number + 1) / 2 % 360)
        writer.excite(phase=phase)
        writer.line(y, gain=np.exp(-1j * phase))
    assert_shows(replayed(tmp_path, writer)[0].image[0], truth())
    assert "pulseq-receiver-phase" in replayed(tmp_path, writer, siemens=False)[1]


def test_a_scan_without_its_sequences_phase_encoding_gives_a_warning(tmp_path):
    scan, _ = files(tmp_path, gradient_echo([0] * 16))
    with open_scan(scan, sequence=gradient_echo().write(tmp_path / "other.seq")) as opened:
        assert [found.code for found in opened.header.diagnostics] == ["pulseq-signal-differs"]
