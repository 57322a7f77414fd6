"""`serve` with clients that behave."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.chain import find_chain
from exact_grappa.hosts.registry import GADGETS
from exact_grappa.mrd import wire
from tests.support.online import (
    CLOSE,
    DEFAULT_NAME,
    PATIENCE,
    Raw,
    answer,
    assert_same_images,
    calling,
    collected,
    encoded,
    send,
    serving,
    simulated,
    split_noise,
    until_close,
    wait_until,
)
from tests.support.running import assert_close, run, shared


def parameters(**values):
    document = {"version": "1.1.0", "parameters": values}
    return wire.Control(wire.TEXT, json.dumps(document).encode() + b"\0")


@pytest.mark.parametrize(
    ("chain", "settings"),
    [
        ("exact_grappa", {}),
        ("exact_grappa.xml", {"image": "complex", "maps": "gfactor,snr", "kernel": (3, 3, 3)}),
        ("exact_grappa_scanner", {"combine": "sos", "maps": "gfactor,noise,snr"}),
        ("exact_grappa_whitened", {"virtual_coils": 5}),
        (str(find_chain("exact_grappa_scanner")), {"regularization": 0.1}),
    ],
    ids=["default", "settings", "console", "whitened", "sent as text"],
)
def test_result_equals_the_offline_one(server, chain, settings):
    scan = simulated(repetitions=2)
    online = send(server, scan, chain=chain, settings=settings)
    assert_same_images(online.series, scan.offline(chain, **settings).series)


def test_eight_clients_at_once_each_get_their_own_result(server):
    scans = [simulated(seed=n, coils=5 + n % 3, pattern=("2x2", "caipi")[n % 2]) for n in range(8)]
    all_midway = threading.Barrier(len(scans), timeout=PATIENCE)

    def pausing(lines):
        yield from lines[:30]
        all_midway.wait()
        yield from lines[30:]

    with ThreadPoolExecutor(len(scans)) as pool:
        outputs = pool.map(lambda scan: send(server, Raw(scan.xml, pausing(scan.lines))), scans)
    for scan, output in zip(scans, outputs, strict=True):
        assert_same_images(output.series, scan.offline().series)


def test_a_volume_is_sent_while_the_scan_goes_on(server):
    scan = simulated(repetitions=2)
    second = next(n for n, line in enumerate(scan.lines) if line.idx.repetition) + 1
    with calling(server, DEFAULT_NAME, scan.header, *scan.lines[:second]) as (_, peer):
        images = (item for item in until_close(peer) if isinstance(item, ismrmrd.Image))
        early = [next(images) for _ in range(3)]
        assert [image.repetition for image in early] == [0, 0, 0]
        for message in (*scan.lines[second:], CLOSE):
            peer.send(message)
        assert_same_images(collected([*early, *images]).series, scan.offline().series)


def test_the_server_reads_on_while_calibrate_is_busy(server, monkeypatch):
    scan, sent, gadget = simulated(), threading.Event(), GADGETS["calibrate"]

    def busy(messages, context):
        assert sent.wait(PATIENCE)
        return gadget.run(messages, context)

    monkeypatch.setitem(GADGETS, "calibrate", replace(gadget, run=busy))
    ballast = encoded(ismrmrd.Waveform.from_array(np.zeros((32, 2**15), np.uint32)))
    # 64 MiB is more than any socket buffers hold.
    with calling(server, DEFAULT_NAME, scan.header, *[ballast] * 16, *scan.lines, CLOSE) as (
        _,
        peer,
    ):
        sent.set()
        assert_same_images(collected(until_close(peer)).series, scan.offline().series)


def test_foreign_parameters_are_understood_beside_ours(server):
    scan = simulated()
    output = answer(
        server,
        wire.Control(wire.CONFIG_NAME, b"openrecon"),
        scan.header,
        wire.Control(wire.TEXT, b"INFO    a line of the client's log"),
        parameters(
            config="exact_grappa_scanner", customconfig="", options="", sendOriginal="False"
        ),
        parameters(virtual_coils=5, wait_for_close=True),
        *scan.lines,
        CLOSE,
    )
    assert_same_images(output.series, scan.offline("exact_grappa_scanner", virtual_coils=5).series)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b'{"parameters": {"kernal": "3x3x3"}}', "unknown setting 'kernal'; valid: kernel"),
        (b'{"parameters": {"combine": "best"}}', "valid: walsh, sos"),
        (b'{"parameters": {"kernel": ', "JSON is broken"),
        (b'{"parameters": ' + b"[" * 100_000, "JSON is broken"),
        (parameters(**{f"name{n}": 1 for n in range(99)}).body, "past the limit"),
        (b'{"parameters": []}', "settings are sent as"),
        (b'{"kernel": "3x3x3"}', "settings are sent as"),
    ],
    ids=["name", "value", "cut", "deep", "many", "list", "bare"],
)
def test_bad_parameters_are_refused(server, text, cause):
    scan = simulated()
    output = answer(server, DEFAULT_NAME, scan.header, wire.Control(wire.TEXT, text), *scan.lines)
    assert not output.series
    assert output.notes[0].startswith("ERROR   ") and cause in output.notes[0]


def test_settings_after_the_data_are_refused(server):
    scan = simulated()
    output = answer(
        server, DEFAULT_NAME, scan.header, *scan.lines, parameters(combine="sos"), CLOSE
    )
    assert not output.series and "out of turn" in output.notes[-1]


def test_noise_is_remembered_between_connections():
    noise, dependent = split_noise(scan := simulated())
    with serving() as address:
        unaware = answer(address, DEFAULT_NAME, dependent.header, *dependent.lines, CLOSE)
        stored = send(address, noise)
        aware = send(address, dependent)
    assert unaware.attribute("NoiseSource") == "background"
    assert any(note.startswith("WARNING no noise measurement") for note in unaware.notes)
    assert not stored.series and "only noise" in stored.notes[0]
    assert aware.attribute("NoiseSource") == "separate"
    assert_close(aware.noise, scan.offline().noise, 1e-5)


def test_chains_come_from_the_operators_folders_too(tmp_path):
    xml = find_chain("exact_grappa").read_text()
    (tmp_path / "site.xml").write_text(xml.replace('value="auto"', 'value="1x3x3"'))
    with serving([tmp_path]) as address:
        assert send(address, simulated(), chain="site").attribute("Kernel") == "1x3x3"


def test_each_scan_gets_one_log_line_and_a_health_check_none(log):
    scan = simulated()
    with serving() as address:
        assert not answer(address, CLOSE).notes
        with calling(address):
            pass
        send(address, scan)
        with pytest.raises(ExactGrappaError):
            send(address, scan, chain="forged\n2030-01-01 INFO line")
    done, failed = (text for text in log.messages if re.search(": (done|failed)", text))
    assert f"done ('exact_grappa', {len(scan.lines)} lines in, 3 images out" in done
    assert "no chain 'forged\\n2030" in failed and "\n" not in failed


def saved(folder):
    (path,) = wait_until(lambda: list(folder.glob("*.h5")))
    assert list(folder.iterdir()) == [path]
    with open_scan(path) as scan:
        return Raw(scan.header.xml, tuple(scan.messages))


def test_a_failed_scan_is_saved_whole_and_replays(tmp_path):
    scan = simulated(repetitions=2)
    with serving(raw_folder=tmp_path) as address:
        wrong = wire.Control(wire.CONFIG_TEXT, b"<configuration/>")
        with calling(address, wrong, scan.header, *scan.lines[:9]) as (_, peer):
            assert peer.receive().text.startswith("ERROR")
            for message in (*scan.lines[9:], CLOSE):
                peer.send(message)
            assert wire.is_close(peer.receive())
    assert_same_images(saved(tmp_path).offline().series, scan.offline().series)


def test_a_scan_that_broke_off_is_saved_up_to_its_last_whole_line(tmp_path):
    scan = simulated(repetitions=3)
    waveform = ismrmrd.Waveform.from_array(np.arange(6, dtype=np.uint32).reshape(2, 3))
    data = encoded(DEFAULT_NAME, scan.header, waveform, *scan.lines[:150])[:-5]
    with serving(raw_folder=tmp_path) as address, calling(address, data) as (connection, peer):
        connection.shutdown(1)
        assert "cut short" in collected(until_close(peer)).notes[-1]
    *lines, kept_waveform = saved(tmp_path).lines
    assert encoded(*lines) == encoded(*scan.lines[:149])
    assert np.array_equal(kept_waveform.data, waveform.data)


def test_a_fault_in_saving_does_not_cost_the_images(tmp_path):
    with serving(raw_folder=tmp_path / "gone") as address:
        output = send(address, simulated())
    assert_same_images(output.series, simulated().offline().series)
    assert "could not be saved" in output.notes[-1]


@pytest.mark.parametrize("name", ["a1_client_named_config", "a3_client_waveforms"])
def test_recorded_traffic_of_gadgetrons_client(server, name):
    recording = shared(f"gadgetron/{name}.bin").read_bytes()
    text = recording[0] == wire.CONFIG_TEXT
    after_chain = 6 + int.from_bytes(recording[2:6], "little") if text else 2 + 1024
    assert "valid: " in answer(server, recording).notes[0]  # It names another project's chain.
    with open_scan(shared("gadgetron/input.h5")) as scan:
        expected = run(scan.header.xml, scan.messages)
    assert_same_images(
        answer(server, DEFAULT_NAME, recording[after_chain:]).series, expected.series
    )
