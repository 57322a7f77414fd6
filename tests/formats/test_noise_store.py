"""Stored noise: what the folder holds, what it lets go of, and what damage costs."""

import os
import re

import ismrmrd
import numpy as np
import pytest

from exact_grappa.formats import noise_store
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from tests.support.commands import names_in
from tests.support.online import simulated, split_noise
from tests.support.running import run


def measurement(name, lines=2, seed=0):
    """Return a prescan with the ID `name`. The store takes it as long from two lines on."""
    scan = simulated(seed=seed)
    xml = re.sub(rb"(?<=<measurementID>)[^<]*", name.encode(), scan.xml)
    return Prescan.read(parse_header(xml), scan.lines[:lines])


def first_line(prescan):
    return prescan.acquisitions[0].data


@pytest.mark.parametrize("vendor", [b"GE", b"SIEMENS"])
def test_a_file_gives_the_maps_that_memory_gives_and_names_no_patient(tmp_path, vendor):
    private = b"<subjectInformation><patientName>Doe</patientName></subjectInformation>"
    noise, scan = split_noise(simulated())
    noise_xml, scan_xml = (
        raw.xml.replace(b"exact-grappa simulator", vendor)
        .replace(b"<measurementInformation>", private + b"<measurementInformation>")
        .replace(b"</patientPosition>", b"</patientPosition><protocolName>Doe</protocolName>")
        for raw in (noise, scan)
    )
    first = NoiseStore(tmp_path)
    run(noise_xml, noise.lines, context={"noise_store": first})
    before, after = (
        run(scan_xml, scan.lines, context={"noise_store": store})
        for store in (first, NoiseStore(tmp_path))
    )
    assert after.attribute("NoiseSource") == "separate"
    np.testing.assert_array_equal(after.noise, before.noise)
    (path,) = tmp_path.iterdir()
    assert noise_xml.count(b"Doe") == 2 and b"Doe" not in path.read_bytes()
    with open_scan(path) as stored:
        header = ismrmrd.xsd.CreateFromDocument(stored.header.xml)
    assert len(header.acquisitionSystemInformation.coilLabel) == 6


@pytest.mark.parametrize("name", ["../up", "/absolute", "..", "é" * 1000])
def test_an_id_is_never_a_path(tmp_path, name):
    folder = tmp_path / "noise"
    NoiseStore(folder).remember(measurement(name))
    assert names_in(tmp_path) == ["noise"]
    assert re.fullmatch(r"noise-[0-9a-f]{32}\.h5", *names_in(folder))
    assert NoiseStore(folder).named(name).measurement_id == name


@pytest.mark.parametrize("bound", ["entries", "bytes"])
def test_the_least_recently_used_go_and_other_files_stay(tmp_path, monkeypatch, bound):
    NoiseStore(tmp_path).remember(measurement("a"))
    size = next(tmp_path.iterdir()).stat().st_size
    if bound == "bytes":
        monkeypatch.setattr(noise_store, "_LONG_BYTES", 2 * size)
    else:
        monkeypatch.setattr(noise_store, "_LONG_ENTRIES", 2)
    crashed = f".noise-{'0' * 32}.h5.0.partial"
    for name in ("noise-of-mine.h5", crashed):
        (tmp_path / name).touch()
    os.utime(tmp_path / crashed, (0, 0))
    store = NoiseStore(tmp_path)
    store.remember(measurement("b"))
    assert store.named("a")
    store.remember(measurement("c"))
    assert [name for name in "abc" if NoiseStore(tmp_path).named(name)] == ["a", "c"]
    assert len(names_in(tmp_path)) == 3 and "noise-of-mine.h5" in names_in(tmp_path)


@pytest.mark.parametrize("on_disk", [False, True])
def test_single_lines_push_out_no_long_measurement(tmp_path, monkeypatch, on_disk):
    monkeypatch.setattr(noise_store, "_LONG_ENTRIES", 2)
    monkeypatch.setattr(noise_store, "_SHORT_ENTRIES", 2)
    store = NoiseStore(tmp_path if on_disk else None)
    store.remember(measurement("long"))
    for name in "abcd":
        store.remember(measurement(name, lines=1))
    store = NoiseStore(tmp_path) if on_disk else store
    assert [name for name in ("long", *"abcd") if store.named(name)] == ["long", "c", "d"]


def test_a_measurement_repeated_in_another_process_is_read_again(tmp_path):
    store, newer = NoiseStore(tmp_path), measurement("a", seed=1)
    store.remember(measurement("a"))
    NoiseStore(tmp_path).remember(newer)
    np.testing.assert_array_equal(first_line(store.named("a")), first_line(newer))
    assert store.named("a") is store.named("a")


@pytest.mark.parametrize("damage", ["empty", "cut", "rubbish", "another"])
def test_a_damaged_file_is_a_missing_measurement_until_it_is_sent_again(tmp_path, caplog, damage):
    NoiseStore(tmp_path).remember(measurement("b"))
    (other,) = tmp_path.iterdir()
    NoiseStore(tmp_path).remember(measurement("a"))
    (path,) = set(tmp_path.iterdir()) - {other}
    contents = {"empty": b"", "cut": path.read_bytes()[:9000], "rubbish": bytes(range(256)) * 9}
    path.write_bytes(contents.get(damage, other.read_bytes()))
    store = NoiseStore(tmp_path)
    assert not store.named("a") and not store.named("a") and store.named("b")
    assert caplog.text.count("the stored noise 'a' is unusable") == 1
    store.remember(measurement("a"))
    assert NoiseStore(tmp_path).named("a")
