"""EPI's images, in the forms that scans have, and what is said when something is amiss."""

import json
from dataclasses import replace

import numpy as np
import pytest

import exact_grappa
from exact_grappa.calibration.context import Context
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts.gadgetron.carrier import Packer, Unpacker
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate import epi as simulated
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support import twix
from tests.support.commands import assert_same_result, call
from tests.support.epi import NAVIGATOR, PHASE_CORRECTION, Epi, description
from tests.support.online import serving
from tests.support.running import assert_close, run
from tests.support.scans import BOTH, ONLY, REVERSE, changed, noted

PLAIN = Epi((1, 24, 24), coils=4, signal=1000)
ACCELERATED = replace(PLAIN, steps=(1, 2), calibration="epi", acs=(1, 16), coils=6)


def error(output, protocol, volume=0):
    truth = np.linalg.norm(protocol.truth, axis=0)
    return np.linalg.norm(abs(output.volumes(1)[volume]) - truth) / np.linalg.norm(truth)


def magnitude(scan):
    return scan.run(combine="sos", image="magnitude")


def without_navigators(lines):
    return [line for line in lines if not line.flags & PHASE_CORRECTION]


@pytest.mark.parametrize("stylesheet", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ramps": ()},
        {"ramps": (), "siemens": True},
        {"ramps": (0.2, 0.35)},
        {"shape": (1, 23, 25)},
        {"offset": 30, "siemens": True},
        {"shots": 3, "variation": 0.5},
        {"shots": 2, "variation": 0.1, "errors": (np.pi, 9, 0, 0.1)},
        {"shape": (4, 24, 24), "variation": 0.3},
    ],
    ids=str,
)
def test_the_image_is_the_object(changes, stylesheet):
    protocol = replace(PLAIN, **changes)
    output = magnitude(protocol.scan(stylesheet=stylesheet))
    # An odd matrix stops half a step short of the last samples, which costs it some accuracy.
    assert error(output, protocol) < (0.02 if protocol.shape[2] % 2 else 0.01)
    assert output.notes == []


@pytest.mark.parametrize("stylesheet", [False, True])
@pytest.mark.parametrize("ramps", [(), (0.3, 0.3)])
@pytest.mark.parametrize("calibration", ["epi", "flash", "flash in space 1"])
def test_either_calibration(calibration, ramps, stylesheet):
    protocol = replace(ACCELERATED, calibration=calibration, ramps=ramps)
    output = magnitude(protocol.scan(stylesheet=stylesheet))
    assert error(output, protocol) < 0.02
    assert output.notes == []


@pytest.mark.parametrize("first", [4, 6])
def test_calibration_lines_within_the_echo_train_join_the_image(first):
    """They all have one polarity, which depends on the `first` line of the ACS."""
    protocol = replace(ACCELERATED, calibration="", errors=(0.7, 2.5, 0, 0.1))
    scan, ys = protocol.scan(), [y for y in range(24) if y % 2 == 0 or first <= y < 20]
    scan.mode, scan.lines = "embedded", list(protocol.shot(0, ys, 0, None))
    for line in without_navigators(scan.lines):
        y = line.idx.kspace_encode_step_1
        line.flags |= (ONLY if y % 2 else BOTH) * (first <= y < 20)
    output = magnitude(scan)
    assert float(output.attribute("EffectiveAcceleration")) == pytest.approx(24 / len(ys))
    assert error(output, protocol) < 0.015


@pytest.mark.parametrize("epi", [simulated.Epi(2, variation=0.2), simulated.Epi(flash=True)])
def test_the_simulators_slices_and_repetitions(epi):
    scan = Simulation(
        (24, 24, 1), 8, "2x1", (16, 1), snr=500, repetitions=2, oversampling=2, slices=2, epi=epi
    )
    images = run(scan.header(), scan.acquisitions(), combine="sos").volumes(1)
    truth = scan.truth().reshape(images.shape)
    assert np.linalg.norm(images - truth) < 0.03 * np.linalg.norm(truth)


def test_each_slice_has_its_own_navigators_and_offset_in_any_order():
    other = replace(PLAIN, errors=(-1, -3, 0, -0.05), offset=-25)
    scan, second = PLAIN.scan(), other.imaging(slice=1)
    dummy = other.imaging()[:3]
    scan.lines = [*dummy, *scan.lines[:3], *second[:3], *scan.lines[3:], *second[3:]]
    output = magnitude(scan)
    assert max(error(output, PLAIN, 0), error(output, PLAIN, 1)) < 0.015


def test_one_set_of_navigators_serves_every_partition_and_repetition():
    protocol = replace(PLAIN, shape=(4, 24, 24))
    scan = protocol.scan()
    scan.lines[3:] = without_navigators(scan.lines + protocol.imaging(repetition=1))
    output = magnitude(scan)
    assert max(error(output, protocol, 0), error(output, protocol, 1)) < 0.015
    assert noted(output, "no navigators of their own")


def test_a_calibration_without_navigators_takes_those_of_the_image():
    scan = ACCELERATED.scan()
    scan.lines = [a for a in scan.lines if a.flags & (ONLY | NAVIGATOR) != ONLY | NAVIGATOR]
    output = magnitude(scan)
    assert error(output, ACCELERATED) < 0.02
    assert noted(output, "calibration lines have no navigators of their own")


def _timed(**changes):
    def edit(scan):
        scan.edits = [description(**{**PLAIN.timing, **changes})]

    return edit


def _each(change):
    def edit(scan):
        scan.lines = list(filter(None, map(change, scan.lines)))

    return edit


@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        (_each(lambda a: changed(a, 0 * a.data) if a.flags & NAVIGATOR else a), "without signal"),
        (_each(lambda a: changed(a, flags=a.flags & ~REVERSE)), "set IS_REVERSE"),
        (_each(lambda a: changed(a, a.data[:, ::-1]) if a.flags & REVERSE else a), "do not match"),
        (_each(lambda a: changed(a, sample_time_us=4)), "dwellTime is 5 us and the lines' is 4"),
        (_each(lambda a: changed(a, position=(30, 0, 0))), "off centre along the readout"),
        (_each(lambda a: changed(a, a.data * (np.arange(48) > 3))), "end in zeros"),
        (_timed(acqDelayTime=40), "acqDelayTime is 40 us"),
        (_timed(flatTopTime=0), "states no flat top"),
    ],
)
def test_what_may_spoil_the_image_gets_a_warning(edit, warning):
    edit(scan := PLAIN.scan())
    output = scan.run()
    assert noted(output, warning)
    assert np.isfinite(output.image).all()


_EVEN = np.linspace(-0.5, 0.5, 48)[:, None]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (_timed(numSamples=96), "timing is for 96 samples, but the lines have 48"),
        (_timed(dwellTime=10), "samples take 480 us"),
        (_timed(identifier="SinusoidalEPI"), "SinusoidalEPI"),
        (_each(lambda a: changed(a, center_sample=12)), "asymmetric echo"),
        (_each(lambda a: changed(a, trajectory=_EVEN)), "stored trajectory contradicts"),
        (lambda scan: scan.lines.append(changed(scan.lines[5], np.ones((4, 40)))), "40 samples"),
        (lambda scan: vars(scan).update(recon=scan.encoded, recon_fov=scan.encoded_fov), "too few"),
    ],
)
def test_timing_that_the_lines_contradict_is_refused(edit, cause):
    edit(scan := PLAIN.scan())
    with pytest.raises(ExactGrappaError, match=cause):
        scan.run()


def test_discarded_samples_keep_the_others_at_their_times():
    scan = PLAIN.scan()
    for line in scan.lines:
        line.data[:, [0, -1]], line.discard_pre, line.discard_post = 1e6, 1, 1
    assert error(magnitude(scan), PLAIN) < 0.015


@pytest.mark.parametrize("size", [12, 48])
def test_another_resolution_along_x_is_that_of_even_sampling(size):
    ramps, even = (replace(PLAIN, ramps=each).scan() for each in (PLAIN.ramps, ()))
    ramps.recon[2] = even.recon[2] = size
    ramps, even = magnitude(ramps), magnitude(even)
    assert np.linalg.norm(ramps.image - even.image) < 0.05 * np.linalg.norm(even.image)
    assert ramps.series[1][0].field_of_view[0] == 96


def test_a_stored_trajectory_that_agrees_is_taken():
    scan, k = PLAIN.scan(), np.c_[PLAIN.k[0], np.zeros(48)]
    scan.lines = [changed(a, trajectory=-k if a.flags & REVERSE else k) for a in scan.lines]
    assert error(magnitude(scan), PLAIN) < 0.015


def test_a_dat_file_with_a_flash_calibration(tmp_path):
    protocol = replace(ACCELERATED, calibration="flash", siemens=True, ramps=(0.25, 0.25))
    bits = {ONLY: twix.REFERENCE, REVERSE: twix.REFLECT, NAVIGATOR: twix.PHASE_CORRECTION}
    lines = [
        twix.Line(
            line.data,
            sum(theirs for ours, theirs in bits.items() if line.flags & ours),
            {"y": line.idx.kspace_encode_step_1, "average": line.idx.average},
            (0, 12, 24),
        )
        for line in protocol.scan(np.random.default_rng(0)).lines
    ]
    listed = {
        "ucSequenceType": "0x4",
        "sRXSPEC.alDwellTime[0]": 5000,
        "sKSpace.lBaseResolution": 24,
        "sKSpace.lPhaseEncodingLines": 24,
        "sSliceArray.asSlice[0].dPhaseFOV": 96,
        "sSliceArray.asSlice[0].dReadoutFOV": 96,
        "sPat.lAccelFactPE": 2,
    }
    names = "RampupTime", "FlattopTime", "DestSamples", "Mode"  # Some leave out the second ramp.
    derived = {f"alRegrid{n}": (v, 0) for n, v in zip(names, (60, 144, 48, 2), strict=True)}
    path = twix.write_dat(tmp_path / "epi.dat", twix.Measurement(listed, derived, lines))
    assert call("convert", path, "-o", tmp_path / "epi.h5").returncode == 0
    with pytest.warns(exact_grappa.ExactGrappaWarning, match="no noise measurement"):
        dat, h5 = [exact_grappa.replay(path.with_suffix(s), combine="sos") for s in (".dat", ".h5")]
    np.testing.assert_array_equal(dat.image, h5.image)
    assert_close(dat.image[0], np.linalg.norm(protocol.truth, axis=0), 0.05)


def test_online_and_the_tools(tmp_path):
    scan = replace(ACCELERATED, shots=2, signal=50).scan(np.random.default_rng(0))
    source, online, offline = (tmp_path / name for name in ("scan.mrd", "online.h5", "offline.h5"))
    source.write_bytes(scan.stream())
    with serving() as (host, port):
        assert call("send", source, "-o", online, "--host", host, "--port", port).returncode == 0
    assert call("replay", source, "-o", offline).returncode == 0
    assert_same_result(online, offline)
    assert_close(exact_grappa.read_result(offline).image[0], abs(scan.run().image), 1e-6)

    found = json.loads(call("inspect", source, "--json").stdout)
    assert found["set_aside"] == {}
    assert found["epi"] == {
        "ramps_us": pytest.approx([72, 124.8, 72]),
        "shots": 2,
        "navigators": 12,
        "calibration": "EPI",
    }
    assert "2 shots a volume, 12 navigators, EPI calibration" in call("inspect", source).stdout
    assert "plan does not take EPI" in call("plan", source).stderr


def test_the_carrier_keeps_the_correlation():
    scan = ACCELERATED.scan()
    (volume,) = calibrate(scan.acquisitions(), Context(parse_header(scan.xml())))
    (carried,) = Unpacker(Packer().pack(volume), 2**30)
    np.testing.assert_array_equal(carried.model.correlation.matrix, volume.model.correlation.matrix)
    np.testing.assert_array_equal(carried.model.profile, volume.model.profile)
