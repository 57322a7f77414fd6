"""`report`, opened in headless Chromium."""

import re

import numpy as np
import pytest
from matplotlib import colormaps

from exact_grappa.common.diagnostics import warning
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.mrd.attributes.scan_warnings import WARNING_CODES, WARNINGS, warning_attributes
from exact_grappa.tools.report import pixels, render_report
from tests.support.browser import chromium
from tests.support.commands import call, names_in, result_of, small_scan, volumes, wait_for, written
from tests.support.running import ROOT
from tests.support.scans import make_2d

MARKUP = '</script><img src="x" onerror="document.title=1">{{ 7 * 7 }}'


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as running:
        yield running


def page_of(folder, scan, *options, header=None, lines=None):
    """Replay a scan and report on it. Return the page's path, and the result's series by number."""
    header, lines = header or scan.header(), lines or scan.acquisitions()
    result = result_of(folder / "out.h5", header, lines, *options)
    done = call("report", result, "-o", folder / "page.html")
    assert done.returncode == 0, done.stderr
    return folder / "page.html", volumes(result)


def assert_no_trouble(browser):
    """Check that the page threw nothing, logged nothing, and loaded no other file."""
    assert "Runtime.exceptionThrown" not in {event.get("method") for event in browser.events}
    logged = [e["params"]["entry"] for e in browser.events if e.get("method") == "Log.entryAdded"]
    # Reading pictures back, as these tests do, draws a hint about rendering speed.
    assert not [entry for entry in logged if "getImageData" not in entry["text"]]
    sent = [e["params"] for e in browser.events if e.get("method") == "Network.requestWillBeSent"]
    assert [event["request"]["url"].rpartition("/")[2] for event in sent] == ["page.html"]


def assert_shows(browser, name, view, expected):
    """Read a picture's colours back into values, by the ends of its colour bar."""
    rgba = browser.value(
        f"(c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data])"
        f"(document.querySelectorAll('#{name} .frame canvas')[{view}])"
    )
    ticks = f"[...document.querySelectorAll('#{name} .bar span')].map(tick => +tick.textContent)"
    high, *_, low = browser.value(ticks)
    palette = colormaps[{"image": "gray", "gfactor": "viridis"}[name]](np.arange(256), bytes=True)
    levels = abs(np.reshape(rgba, (-1, 1, 4)) - palette).sum(axis=2).argmin(axis=1)
    shown = (low + levels / 255 * (high - low)).reshape(expected.shape)
    np.testing.assert_allclose(shown, expected.clip(low, high), atol=0.012 * high)


def test_the_sliders_and_the_volume_choice_show_the_right_voxels(browser, tmp_path):
    page, stored = page_of(tmp_path, small_scan(matrix=(20, 16, 8), repetitions=2))
    browser.open(page)
    browser.value("document.getElementById('masked').click()")
    g = stored[20]
    assert_shows(browser, "image", 0, stored[1][0, 4])
    assert_shows(browser, "gfactor", 1, g[0, ::-1, 8])
    assert_shows(browser, "gfactor", 2, g[0, ::-1, :, 10])

    browser.value("document.querySelector('input[type=range]').focus()")
    for _ in range(2):
        browser.press("ArrowRight", 39)
    assert browser.value("document.querySelector('.sliders span').textContent") == "Axial, z = 6"
    assert_shows(browser, "image", 0, stored[1][0, 6])
    assert_shows(browser, "gfactor", 0, g[0, 6])

    browser.value("document.getElementById('volume').focus()")
    browser.press("ArrowDown", 40)
    wait_for(lambda: browser.value("document.getElementById('viewer').dataset.volume") == "1")
    assert_shows(browser, "gfactor", 0, g[1, 6])
    inside = g[1][stored[1][1] > (3 * stored[400][1]).clip(np.percentile(stored[1][1], 99) / 10)]
    row = browser.value("document.querySelectorAll('#figures tr')[2].innerText").split("\t")
    assert row[2:4] == [f"{inside.mean():.2f}", f"{np.percentile(inside, 95):.2f}"]
    assert f"mean {row[2]}" in browser.value("document.getElementById('histogram').textContent")
    assert_no_trouble(browser)


def test_a_sagittal_scan_is_turned_upright_and_a_large_one_is_thinned(
    browser, tmp_path, monkeypatch
):
    scan = small_scan(matrix=(20, 16, 8))
    lines = list(scan.acquisitions())
    for line in lines:
        line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = (0, 0, -1), (0, 1, 0), (1, 0, 0)
    monkeypatch.setattr(pixels, "MOST_VOXELS", 3 * 10 * 16 * 8)
    page, stored = page_of(tmp_path, scan, lines=lines)
    browser.open(page)
    assert_shows(browser, "image", 2, stored[1][0, 4, :, ::2].T)
    assert "skip voxels" in browser.value("document.body.innerText")


def test_header_text_stays_text_and_the_patient_stays_out(browser, tmp_path):
    scan = small_scan()
    escaped = MARKUP.replace("<", "&lt;").encode()
    patient = (
        b"<subjectInformation><patientName>Secret</patientName></subjectInformation><encoding>"
    )
    header = scan.header().replace(b"exact-grappa simulator", escaped)
    page, _ = page_of(tmp_path, scan, header=header.replace(b"<encoding>", patient))
    browser.open(page)
    assert MARKUP in browser.value("document.getElementById('settings').innerText")
    assert browser.value("document.images.length") == 0
    assert "Secret" not in page.read_text()
    assert_no_trouble(browser)


@pytest.mark.parametrize(
    ("changes", "options", "pictures"),
    [
        ({"matrix": (16, 16, 1)}, "--set image=complex --set maps=gfactor,snr", 3),
        ({}, "--set combine=sos", 15),
        ({}, "--set maps=noise", 6),
        ({"pattern": "full"}, "--chain exact_grappa_scanner", None),
    ],
)
def test_other_kinds_of_result(browser, tmp_path, changes, options, pictures):
    page, stored = page_of(tmp_path, small_scan(**changes), *options.split())
    browser.open(page)
    count = browser.value("document.querySelectorAll('.frame canvas').length")
    assert count == (pictures or 3 * len(stored))
    if pictures:
        assert_shows(browser, "image", 0, abs(stored[1][0, stored[1].shape[1] // 2]))
    else:
        assert "Mean g\t1.00" in browser.value("document.getElementById('figures').innerText")
        assert "--set undersample" in browser.value("document.body.innerText")
    assert "NaN" not in browser.value("document.body.innerText")
    assert_no_trouble(browser)


def rows_of(browser, table):
    lines = browser.value(f"document.getElementById('{table}').innerText").splitlines()
    return dict(line.split("\t") for line in lines)


def test_the_mask_its_pattern_and_rounded_numbers(browser, tmp_path):
    scan = small_scan(matrix=(12, 32, 20), pattern="caipi:2x2:1")
    times = b"<sequenceParameters><TR>8.6000004</TR></sequenceParameters></ismrmrdHeader>"
    page, _ = page_of(tmp_path, scan, header=scan.header().replace(b"</ismrmrdHeader>", times))
    browser.open(page)
    red = browser.value(
        "(c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
        ".filter((_, i) => i % 4 == 0))(document.querySelector('#mask canvas'))"
    )
    np.testing.assert_array_equal(np.reshape(red, (200, 320))[::-10, ::10] < 100, scan.mask)
    assert rows_of(browser, "sampling") == {
        "Pattern": "2x2, CAIPIRINHA shift 1",
        "Nominal R": "4",
        "Effective R": f"{1 / scan.mask.mean():.2f}",
    }
    assert rows_of(browser, "settings")["TR, ms"] == "8.6"
    stored = (
        read_stored_result(tmp_path / "out.h5")
        .series[20][0]
        .meta["ExactGrappa_RegularizationRings"]
    )
    _, *weights = rows_of(browser, "rings").values()
    expected = [float(ring.split(":")[1]) for ring in stored.split()]
    assert list(map(float, weights)) == pytest.approx(expected, rel=0.05)
    assert not re.findall(r"[1-9]\.\d{4}|\.0*[1-9]\d{3}", browser.value("document.body.innerText"))


def test_2d_slices_make_a_montage_in_the_order_of_their_places(browser, tmp_path):
    heights, lines = [10, 0, 15, 5], []
    for index, height in enumerate(heights):
        scan = make_2d(signal=100 * (1 + height), seed=index)
        for line in scan.lines:
            line.idx.slice, line.position[2] = index, height
            line.read_dir[0] = line.phase_dir[1] = line.slice_dir[2] = 1
        lines += scan.lines
    page, stored = page_of(tmp_path, scan, header=scan.xml(), lines=scan.noise + lines)
    browser.open(page)
    count = "document.querySelectorAll('#image .frame canvas').length"
    assert browser.value(count) == 4
    for tile, index in enumerate(np.argsort(heights)):
        assert_shows(browser, "image", tile, stored[1][index, 0])
    browser.value("document.getElementById('montage').click()")
    wait_for(lambda: browser.value(count) == 3)
    assert_no_trouble(browser)


def test_a_result_of_release_1_has_no_mask(browser, tmp_path):
    page = tmp_path / "page.html"
    assert call("report", ROOT / "tests/released/result_1.h5", "-o", page).returncode == 0
    browser.open(page)
    assert list(rows_of(browser, "sampling")) == ["Effective R"]
    assert "holds no sampling mask" in browser.value("document.body.innerText")
    assert_no_trouble(browser)


def test_the_warnings_of_every_image_are_listed_once_and_without_their_codes(tmp_path):
    scan = small_scan(repetitions=2)
    result = read_stored_result(result_of(tmp_path / "out.h5", scan.header(), scan.acquisitions()))
    for images in result.series.values():
        for image in images:
            image.meta.pop(WARNINGS, None)
            image.meta.pop(WARNING_CODES, None)
    early, late, last = (warning(f"code-{text}", text) for text in ("early", "late", "last"))
    result.series[1][0].meta.update(warning_attributes([early]))
    result.series[1][1].meta.update(warning_attributes([early, late]))
    result.series[400][1].meta.update(warning_attributes([last, early]))

    page = render_report(result)
    assert re.findall(r"Warning: (.*)</p>", page) == ["early", "late", "last"]
    assert "code-" not in page and "WarningCodes" not in page


def test_refusals_write_nothing(tmp_path):
    raw = written(small_scan(), tmp_path / "raw.h5")
    refused = call("report", raw, "-o", tmp_path / "page.html")
    assert (refused.returncode, "replay" in refused.stderr) == (1, True)
    assert call("report", raw, "-o", raw, "--force").returncode == 2
    assert names_in(tmp_path) == ["raw.h5"]


@pytest.mark.parametrize("multiband", [1, 2])
def test_only_a_single_band_scan_has_a_g_of_1_when_fully_sampled(tmp_path, multiband):
    scan, result, page = (tmp_path / name for name in ("scan.h5", "result.h5", "page.html"))
    options = "--matrix", "24x24", "--slices", 2, "--pattern", "full", "--multiband", multiband
    call("simulate", scan, *options)
    call("replay", scan, "-o", result)
    call("report", result, "-o", page)
    assert ("so g is 1" in page.read_text("utf-8")) == (multiband == 1)
