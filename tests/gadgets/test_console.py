"""The console chain: integer slices that can be put back together."""

import ismrmrd
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.gadgets.console import console
from exact_grappa.hosts.chain import find_chain
from exact_grappa.mrd.header import parse_header
from tests.support.online import simulated


def volume(values, series=1, **head):
    data = np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)
    header = ismrmrd.ImageHeader(image_series_index=series, **head)
    return ismrmrd.Image(header, data=data.reshape((1,) * (4 - data.ndim) + data.shape))


def slices(*volumes, xml=None, notes=None):
    report = (lambda found: notes.append(str(found))) if notes is not None else print
    return list(
        console(
            volumes,
            Context(parse_header(xml or simulated().xml), diagnostics=ScanDiagnostics(report)),
        )
    )


def greys(image):
    """Return a slice as a DICOM viewer shows it, from 0 for black to 1 for white."""
    dicom = pydicom.Dataset()
    dicom.PhotometricInterpretation = "MONOCHROME2"
    dicom.BitsStored, dicom.PixelRepresentation = 12, 0
    for name in ("RescaleSlope", "RescaleIntercept", "WindowCenter", "WindowWidth"):
        assert len(image.meta[name]) <= 16
        setattr(dicom, name, image.meta[name])
    values = pydicom.pixels.apply_modality_lut(image.data, dicom)
    return pydicom.pixels.apply_windowing(values, dicom) / (4095 * dicom.RescaleSlope)


@pytest.mark.parametrize("combine", ["walsh", "sos"])
def test_every_series_is_its_float_volume_to_half_a_step(combine):
    scan, settings = simulated(repetitions=2), {"combine": combine, "maps": "gfactor,noise,snr"}
    floats, integers = scan.offline(**settings), scan.offline("exact_grappa_scanner", **settings)
    assert set(integers.series) == {1, 20, 300, 400} | ({410, 420} if combine == "sos" else set())
    descriptions = set()
    for number, images in integers.series.items():
        # The second repetition lacks the ACS, so a map may outgrow the first one's scale.
        scales = np.array([float(image.meta["GADGETRON_ScaleRatio"]) for image in images])
        (scale,), (_,) = set(scales[:12]), set(scales[12:])
        pixels, truth = integers.volumes(number), floats.volumes(number).reshape(24, 1, 16, 16)
        assert pixels.dtype == np.uint16 and 100 < pixels.max() <= 4095
        assert abs(pixels - truth.astype(float) * scales[:, None, None, None]).max() <= 0.5
        assert [image.image_index for image in images] == list(range(1, 25))
        assert [image.repetition for image in images] == [0] * 12 + [1] * 12
        meta = images[0].meta
        assert meta["DataRole"] == ("Image" if number == 1 else "Quantitative")
        slopes = np.array([float(image.meta["RescaleSlope"]) for image in images])
        assert slopes * scales == pytest.approx(scale if number == 1 else 1)
        assert number != 20 or scale == 100
        shown = np.array([greys(image) for image in images])
        assert np.mean(shown > 0.999) < 0.02 and shown.max() > 0.4
        assert meta["SeriesDescriptionAdditional"] == "_" + meta["SequenceDescriptionAdditional"]
        descriptions.add(meta["SequenceDescriptionAdditional"])
    assert len(descriptions) == len(integers.series)


@pytest.mark.parametrize(
    ("count", "offsets"), [(4, [-6, -3, 0, 3]), (3, [-4, 0, 4]), (1, [0])], ids=str
)
def test_oblique_slices_lie_where_their_voxels_do(count, offsets):
    read, phase, normal = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
    directions = {"read_dir": tuple(read), "phase_dir": tuple(phase), "slice_dir": tuple(normal)}
    source = volume(
        np.ones((count, 2, 5)), position=(10, -20, 30), field_of_view=(50, 20, 12), **directions
    )
    images = slices(source)
    expected = np.array([10, -20, 30]) + np.outer(offsets, normal)
    np.testing.assert_allclose([image.position[:] for image in images], expected, atol=1e-5)
    assert {image.field_of_view[:] == [50, 20, 12 / count] for image in images} == {True}
    assert [image.slice for image in images] == list(range(count))
    np.testing.assert_allclose(np.array(images[0].meta["ImageRowDir"], float), read, atol=1e-6)
    np.testing.assert_allclose(np.array(images[0].meta["ImageColumnDir"], float), phase, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_series_keeps_its_scale_until_a_volume_would_not_fit(unit):
    images = slices(*(volume([peak * unit]) for peak in (0, 9, 3, 18, 90)))
    assert [image.data.item() for image in images] == [0, 1800, 600, 3600, 1800]
    scales = [float(image.meta["GADGETRON_ScaleRatio"]) * unit for image in images[1:]]
    assert scales == pytest.approx([200, 200, 200, 20])


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 0.02, 1, 7, 1e3, 1e20])
@pytest.mark.parametrize("series", [1, 400])
def test_a_ramp_is_shown_as_a_ramp_from_black(series, unit):
    ramp = np.linspace(0, 1, 200)
    (image,) = slices(volume(ramp * unit, series))
    shown = greys(image).ravel()
    assert shown[100] > 0.24
    np.testing.assert_allclose(shown[:198], ramp[:198] * shown[100] / ramp[100], atol=0.01)
    if series == 1 or 1 < unit < 1e20:
        assert image.meta["WindowCenter"].isdecimal() and image.meta["WindowWidth"].isdecimal()


@pytest.mark.parametrize(("series", "value"), [(20, 1), (20, 3), (400, 1e-5), (400, 5)])
def test_a_uniform_map_is_grey(series, value):
    (image,) = slices(volume([value] * 4, series))
    assert 0.3 < greys(image).min() <= greys(image).max() < 0.95


@pytest.mark.parametrize("series", [1, 400])
def test_equal_slices_are_equal_after_the_rescaling(series):
    first, bright, last = slices(*(volume([peak], series) for peak in (1, 10, 1)))
    values = [each.data.item() * float(each.meta["RescaleSlope"]) for each in (first, bright, last)]
    assert np.divide(values, values[0]) == pytest.approx([1, 10, 1])
    assert greys(first) == pytest.approx(greys(last), abs=0.01)


@pytest.mark.parametrize(("bits", "top"), [("16", 5000), ("12", 4095), ("many", 4095)])
def test_g_clips_at_the_scanners_bit_depth_and_says_so(bits, top):
    stated = f"<userParameterLong><name>BitsStored</name><value>{bits}</value></userParameterLong>"
    xml = f"<ismrmrdHeader><userParameters>{stated}</userParameters></ismrmrdHeader>".encode()
    notes = []
    (image,) = slices(volume([1.234, 50], series=20), xml=xml, notes=notes)
    assert image.data.ravel().tolist() == [123, top]
    assert ("ExactGrappa_ClippedVoxels" in image.meta) == bool(notes) == (top == 4095)


def test_a_complex_image_becomes_its_magnitude_with_a_warning():
    notes = []
    (image,) = slices(volume([3 + 4j, -10], image_type=ismrmrd.IMTYPE_COMPLEX), notes=notes)
    assert image.data.ravel().tolist() == [1000, 2000] and "no phase" in notes[0]
    assert image.image_type == ismrmrd.IMTYPE_MAGNITUDE


def test_snr_of_scaled_slices_is_refused(tmp_path):
    xml = find_chain("exact_grappa_scanner").read_text()
    swapped = xml.replace('"snr"', "@").replace('"console"', '"snr"').replace("@", '"console"')
    (path := tmp_path / "swapped.xml").write_text(swapped)
    with pytest.raises(ExactGrappaError, match="console"):
        simulated().offline(str(path), maps="snr")


def test_slices_carry_the_warnings_about_their_own_volume_after_the_earlier_ones():
    clipped, plain = (volume([[[peak]], [[1]]], series=20) for peak in (50, 2))
    for source in (clipped, plain):
        source.meta["ExactGrappa_Warnings"] = "earlier"
    metas = [image.meta for image in slices(clipped, plain, volume([1j]), volume([2j]))]
    for meta in metas[:2]:
        assert meta["ExactGrappa_Warnings"] == ["earlier", "1 voxels of g are clipped at 40.95"]
        assert meta["ExactGrappa_WarningCodes"] == ["unknown", "console-clips-gfactor"]
    assert [meta["ExactGrappa_Warnings"] for meta in metas[2:4]] == ["earlier"] * 2
    assert [meta["ExactGrappa_WarningCodes"] for meta in metas[4:]] == [["console-drops-phase"]] * 2
