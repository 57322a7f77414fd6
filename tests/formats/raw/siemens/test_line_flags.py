"""The flags of Siemens' lines that have no ISMRMRD form, and the header's further fields."""

import json
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.formats.raw.scan_file import open_scan
from tests.support import twix
from tests.support.commands import call
from tests.support.multiband import Stack
from tests.support.running import assert_close, run
from tests.support.scans import make_2d, make_scan, noted
from tests.support.siemens import CHANNELS, ELEMENTS, adjustment, as_siemens, measurement, twix_line

FACTORS = np.array([2 - 0.25j, -7.5 + 4j, 3, 1.5j])
BODY_COIL = [("BC", 5 + 0j), ("BC2", 6 + 0j)]
WIP_1, SKIP_REGRIDDING, DUMMY = 1 << 61, 1 << 55, 1 << 51


def result(folder, *measurements, vb=False):
    with open_scan(twix.write_dat(folder / "a.dat", *measurements, vb=vb)) as scan:
        return run(scan.header.xml, scan.messages, image="complex")


def assert_same_images(output, expected):
    for series in (1, 20, 400):
        assert_close(output.volumes(series), expected.volumes(series), 1e-4)


def switched(line):
    return replace(line, data=line.data / FACTORS[:, None], bits=line.bits | twix.GAIN)


def with_switched_centre(own, ky):
    """Lower the gain of the central lines, which include calibration lines of both kinds."""
    lines = [switched(a) if abs(a.counters["y"] - ky) < 3 else a for a in own.lines]
    config = twix.gain_lists(BODY_COIL, list(zip(ELEMENTS, FACTORS, strict=True)))
    return replace(own, lines=lines, config=2 * config)


@pytest.mark.parametrize(("make", "vb"), [(make_2d, True), (make_2d, False), (make_scan, False)])
def test_a_switched_gain_is_undone(tmp_path, make, vb):
    scan = as_siemens(make())
    own = measurement(scan, vb)
    lowered = with_switched_centre(own, scan.encoded[1] // 2)
    output, expected = (result(tmp_path, each, vb=vb) for each in (lowered, own))
    assert_same_images(output, expected)
    assert output.notes == expected.notes


@pytest.mark.parametrize("elements", [ELEMENTS, ["B1", "B2", "B1", "B2"], None])
def test_the_factors_follow_the_stored_channels(tmp_path, elements):
    order = [2, 0, 3, 1]
    ids = [CHANNELS[index] - 1 for index in order]
    line = twix.Line(np.ones((4, 8)), twix.GAIN, ids=ids)
    listed = twix.coil_list(elements, CHANNELS) if elements else {}
    config = twix.gain_lists(list(zip(elements or ELEMENTS, FACTORS, strict=True)), BODY_COIL)
    path = twix.write_dat(tmp_path / "a.dat", twix.Measurement(listed, {}, [line], config))
    with open_scan(path) as scan:
        (read,) = scan.messages
    np.testing.assert_allclose(read.data[:, 0], FACTORS[order], rtol=1e-6)
    assert (read.flags, scan.header.diagnostics) == (0, ())


@pytest.mark.parametrize(
    "factors", [[], [(name, 0j) for name in ELEMENTS], [(name, 2j) for name in "ABCD"]]
)
def test_missing_gain_factors_give_a_warning(tmp_path, factors):
    own = with_switched_centre(measurement(as_siemens(make_2d())), 12)
    own.config = twix.gain_lists(BODY_COIL, factors)
    assert noted(result(tmp_path, own), "no correction factors")


def test_flagged_lines_of_other_coils_are_still_set_aside(tmp_path):
    own = measurement(scan := as_siemens(make_2d()))
    own.lines.insert(0, twix.Line(np.ones((2, 16)), twix.GAIN, selection=1))
    output = result(tmp_path, adjustment(scan), own)
    assert_same_images(output, scan.run())
    assert output.notes == ["set aside as not image data: 1 surface-coil correction"]


@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_a_reversed_sign_is_undone(tmp_path, make):
    own = measurement(scan := as_siemens(make()))
    own.lines[::3] = [
        replace(a, data=-a.data, bits=a.bits | twix.SIGN_REVERSAL) for a in own.lines[::3]
    ]
    assert_same_images(result(tmp_path, adjustment(scan), own), scan.run())


def multiband(stack):
    """Return the measurement of a multiband scan without its lines, and lines of each kind."""
    scan = stack.scan()
    own = replace(measurement(scan), lines=[])
    own.listed |= {"sSliceAcceleration.lMultiBandFactor": 3, "sSliceArray.lSize": 6}
    own.listed["sSliceAcceleration.lFOVShiftFactor"] = 3
    lines = [replace(twix_line(line, (0, 12)), ids=None) for line in scan.lines]
    acs = [line for line in lines if line.bits == twix.REFERENCE]
    return own, acs, lines[len(acs) :]


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("other_kind", ["none", "acs", "undersampled references"])
def test_single_band_references_calibrate(tmp_path, step, other_kind):
    own, acs, collapsed = multiband(Stack(step=step))
    references = [replace(line, bits=twix.SINGLE_BAND) for line in acs]
    navigator = replace(references[0], data=9 * acs[0].data, bits=twix.SINGLE_BAND_NAVIGATOR)
    lines = {
        "none": references,
        "acs": [replace(line, data=line.data[::-1]) for line in acs] + references,
        "undersampled references": acs + [replace(a, data=-a.data) for a in references[::2]],
    }[other_kind]
    output = result(tmp_path, replace(own, lines=[navigator, *lines, *collapsed]))
    assert_same_images(output, result(tmp_path, replace(own, lines=acs + collapsed)))
    assert len(output.volumes(1)) == 6
    assert noted(output, "both single-band references and an ACS") == (other_kind != "none")


def test_the_navigators_of_references_are_phase_correction_lines(tmp_path):
    both = twix.SINGLE_BAND | twix.PHASE_CORRECTION
    lines = [twix.Line(np.ones((2, 8)), bits) for bits in (twix.SINGLE_BAND_NAVIGATOR, both)]
    with open_scan(twix.write_dat(tmp_path / "a.dat", twix.Measurement({}, {}, lines))) as scan:
        marks = [line.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA) for line in scan.messages]
    assert marks == [True, True]


def test_a_flag_that_is_not_understood_is_named_also_after_conversion(tmp_path):
    own = measurement(scan := as_siemens(make_2d()))
    own.lines[1].bits |= WIP_1
    dat = twix.write_dat(tmp_path / "a.dat", adjustment(scan), own)
    assert call("convert", dat, "-o", tmp_path / "a.h5").returncode == 0
    for path in (dat, tmp_path / "a.h5"):
        found = json.loads(call("inspect", path, "--json").stdout)
        assert ["Siemens' flag WIP_1" in warning for warning in found["warnings"]] == [True]
        assert found["labels"]["siemens_flags"] == {
            "PATREFSCAN": "handled",
            "PATREFANDIMASCAN": "handled",
            "WIP_1": "not understood",
        }
    assert "not understood: WIP_1" in call("inspect", dat).stdout


def test_such_a_flag_outside_the_image_is_quiet(tmp_path):
    own = measurement(scan := as_siemens(make_2d()))
    for line in own.lines:
        line.bits |= SKIP_REGRIDDING * (line.bits == twix.REFERENCE)
    own.lines.append(replace(own.lines[0], bits=DUMMY | WIP_1))
    assert not noted(result(tmp_path, adjustment(scan), own), "not understood")


def test_echoes_without_a_counter_are_listed_and_unlike_dwell_times_named(tmp_path):
    own = measurement(scan := as_siemens(make_2d()))
    own.listed["lContrasts"] = 2
    own.lines += [replace(line, data=line.data / 2) for line in own.lines]
    output = result(tmp_path, adjustment(scan), own)
    assert [image.contrast for image in output.series[1]] == [0, 1]
    assert not noted(output, "dwell")
    own.listed["sRXSPEC.alDwellTime[1]"] = 2500
    assert noted(result(tmp_path, adjustment(scan), own), "different dwell times")


def test_the_tables_position_survives_conversion(tmp_path):
    own = measurement(as_siemens(make_2d()), vb=True)
    own.derived |= {"lGlobalTablePosCor": 3, "lGlobalTablePosTra": -45}
    own.lines = [replace(line, table=12610) for line in own.lines]
    dat = twix.write_dat(tmp_path / "a.dat", own, vb=True)
    assert call("convert", dat, "-o", tmp_path / "a.h5").returncode == 0
    with ismrmrd.Dataset(str(tmp_path / "a.h5"), create_if_needed=False) as converted:
        header = ismrmrd.xsd.CreateFromDocument(converted.read_xml_header())
        assert converted.read_acquisition(0).patient_table_position[:] == [0, 0, 12610]
    position = header.measurementInformation.relativeTablePosition
    assert (position.x, position.y, position.z) == (0, 3, -45)


def test_an_xa_scan_has_the_converters_measurement_id(tmp_path):
    own = measurement(as_siemens(make_2d()))
    own.derived |= {
        "SoftwareVersions": "syngo MR XA30",
        "DeviceSerialNumber": "175000",
        "PatientLOID": "11111111-2222-3333-4444-555555555555",
        "StudyLOID": "aaaaaaaa-bbbb-cccc-dddd-eeee01234567",
        "ReconMeasDependencies": (0, 9, 9),
    }
    with open_scan(twix.write_dat(tmp_path / "a.dat", own)) as scan:
        assert scan.header.measurement_id == "175000_01234567_01234567_12"
        assert scan.header.noise_ids == ("175000_01234567_01234567_9",)
