"""A user's own gadget in `replay` and `serve`."""

import shutil
from pathlib import Path

import ismrmrd
import numpy as np
import psutil
import pytest

from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import parse_chain, read_chain
from exact_grappa.mrd import wire
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from tests.support.commands import call, volumes
from tests.support.online import (
    Raw,
    assert_same_images,
    calling,
    send,
    serving,
    simulated,
    split_noise,
    wait_until,
)
from tests.support.own_gadgets import (
    AFTER_CALIBRATE,
    AFTER_MERGE,
    EXAMPLE_CHAIN,
    FIRST,
    LAST,
    chain_xml,
    write_chain,
)
from tests.support.running import assert_close, run

FLAT = {"matrix": (16, 24, 1), "pattern": "2x1", "calibration": (12, 1), "slices": 2}
PASS_ON = "def gadget(connection):\n    for item in connection:\n        connection.send(item)\n"
DOUBLE = """
    def gadget(connection):
        for line in connection:
            line.data[:] *= 2
            connection.send(line)
"""


def without_first_channel(scan):
    def reduced(line):
        head = line.getHead()
        head.active_channels -= 1
        return ismrmrd.Acquisition(head, line.data[1:].copy())

    return Raw(scan.xml, tuple(map(reduced, scan.lines)))


@pytest.mark.parametrize("changes", [{"repetitions": 2}, FLAT], ids=["3D", "2D"])
def test_the_example_gives_the_same_in_replay_and_serve(tmp_path, changes):
    scan, output = simulated(**changes), tmp_path / "result.h5"
    source = scan.write(tmp_path / "scan.h5")
    done = call("replay", source, "-o", output, "--chain", EXAMPLE_CHAIN, "--set", "kernel=3x3x3")
    assert done.returncode == 0, done.stderr
    replayed = dict(read_stored_result(output).series)
    with serving([EXAMPLE_CHAIN.parent]) as address:
        served = send(address, scan, chain="site_chain", settings={"kernel": "3x3x3"})
    assert_same_images(served.series, replayed)

    expected = without_first_channel(scan).offline(kernel="3x3x3")
    assert_close(served.volumes(500), 1 / expected.volumes(20), 1e-5)
    del replayed[500]
    assert_same_images(replayed, expected.series)


def test_a_batch_finds_a_module_on_pythonpath_and_imports_it_afresh(tmp_path, monkeypatch):
    (package := tmp_path / "library/site_tools").mkdir(parents=True)
    (package / "count.py").write_text(
        "scans = []\n"
        "def gadget(connection):\n"
        "    scans.append(1)\n"
        "    for image in connection:\n"
        "        image.data[:] = len(scans)\n"
        "        connection.send(image)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=":")
    monkeypatch.chdir(tmp_path)
    Path("chain.xml").write_text(chain_xml("site_tools.count", LAST))
    shutil.copy(simulated().write(tmp_path / "a.h5"), "b.h5")
    done = call("replay", "a.h5", "b.h5", "-o", "out", "--chain", "chain.xml")
    assert done.returncode == 0, done.stderr
    for name in ("a.h5", "b.h5"):
        assert (volumes(tmp_path / "out" / name)[1] == 1).all()


def test_the_connection_is_the_librarys_and_messages_are_copies(tmp_path):
    source = """
        import sys
        import ismrmrd
        from gadgetron.external import Connection

        def gadget(connection):
            print("this must not get among the messages")
            assert isinstance(connection, Connection)
            assert connection.header.encoding[0].encodedSpace.matrixSize.y == 16
            assert b"ismrmrdHeader" in connection.raw_bytes.header
            assert connection.config.find("property").attrib == {"name": "kernel", "value": "é"}
            assert connection.config.findtext("free/form") == "text"
            connection.filter(ismrmrd.Acquisition)
            kept = [connection.next(), *connection.iter_with_mids()]
            for message_id, line in kept:
                assert message_id == 1008
                connection.send(line)
                line.data[:] = 0
            sys.exit()
    """
    configuration = '<configuration><property name="kernel" value="é"/><free><form>text</form>'
    chain = write_chain(tmp_path, source, configuration=f"{configuration}</free></configuration>")
    plain = simulated(noise_lines=0)  # Its warning must still reach the images.
    scan = Raw(plain.xml, (ismrmrd.Waveform.from_array(np.ones((1, 4), np.uint32)), *plain.lines))
    output = scan.offline(chain, kernel="3x3x3")
    expected = scan.offline(kernel="3x3x3")
    assert_close(output.noise, expected.noise, 1e-5)
    assert output.series[20][0].meta == expected.series[20][0].meta
    assert output.notes == expected.notes != []


def test_a_class_runs_with_a_header_that_the_library_refuses(tmp_path):
    source = """
        import gadgetron

        class gadget(gadgetron.Gadget):
            def process(self, head, data):
                self.put_next(head, data * float(self.params["gain"]))
    """
    configuration = '<configuration><property name="gain" value="3"/></configuration>'
    chain, scan = write_chain(tmp_path, source, configuration=configuration), simulated()
    xml = scan.xml.replace(b"</ismrmrdHeader>", b"<siteField>1</siteField></ismrmrdHeader>")
    with pytest.raises(ValueError, match="siteField"):
        ismrmrd.xsd.CreateFromDocument(xml)
    assert_close(run(xml, scan.lines, chain).noise, 3 * scan.offline().noise, 1e-4)


def test_separate_noise_passes_through_the_gadget_too(tmp_path):
    noise, scan = split_noise(simulated())
    context = {"noise": Prescan.read(parse_header(noise.xml), noise.lines)}
    chain = write_chain(tmp_path, DOUBLE)
    expected = run(scan.xml, scan.lines, context=context)
    replayed = run(scan.xml, scan.lines, chain, context)
    assert_close(replayed.noise, 2 * expected.noise, 1e-5)
    assert replayed.notes == expected.notes
    with serving([tmp_path]) as address:
        assert not send(address, noise, chain="mine").series
        assert_close(send(address, scan, chain="mine").noise, 2 * expected.noise, 1e-5)


def test_an_added_series_passes_snr_and_console_unchanged(tmp_path):
    source = """
        import ismrmrd, numpy

        def gadget(connection):
            for image in connection:
                connection.send(image)
            values = numpy.full((2, 1, 3, 4), 0.5)
            connection.send(ismrmrd.Image(ismrmrd.ImageHeader(image_series_index=7), data=values))
    """
    chain = write_chain(tmp_path, source, AFTER_MERGE, base="exact_grappa_scanner")
    series = simulated().offline(chain, maps="snr").series
    (added,) = series.pop(7)
    np.testing.assert_array_equal(added.data, np.full((2, 1, 3, 4), 0.5))
    assert_same_images(series, simulated().offline("exact_grappa_scanner", maps="snr").series)


def test_an_image_that_is_cropped_reaches_the_result_file(tmp_path):
    source = """
        import ismrmrd

        def gadget(connection):
            connection.filter(lambda image: image.image_series_index == 1)
            for image in connection:
                data = image.data[..., :8].copy()
                connection.send(ismrmrd.Image(image.getHead(), meta=image.meta, data=data))
    """
    scan, output = simulated().write(tmp_path / "scan.h5"), tmp_path / "result.h5"
    done = call("replay", scan, "-o", output, "--chain", write_chain(tmp_path, source, LAST))
    assert done.returncode == 0, done.stderr
    assert_close(volumes(output)[1][0], simulated().offline().image[..., :8], 1e-5)


READ_ALL = "def gadget(connection):\n    items = list(connection)\n"
FAULTS = [
    (FIRST, "def gadget(c):\n    1 / 0", "raised ZeroDivisionError in line 2 of mine.py: division"),
    (FIRST, "import absent_library", "raised ModuleNotFoundError in line 1 of mine.py"),
    (FIRST, "", "has no function or class"),
    (FIRST, "def gadget(c):\n    c.send(c.next()[1])", "returned before the end of the scan"),
    (FIRST, READ_ALL, "sent nothing on"),
    (FIRST, READ_ALL + "    connection.send(items[0].data)", "raised TypeError in line 3"),
    (LAST, PASS_ON + "    raise SystemExit(3)", "raised SystemExit in line 4 of mine.py: 3"),
    (LAST, "import os\n" + PASS_ON + "        os._exit(0)", "its process ended with status 0"),
    (
        LAST,
        "import ismrmrd, numpy\n"
        + READ_ALL
        + "    connection.send(ismrmrd.Acquisition.from_array(numpy.ones((2, 4), 'complex64')))",
        "sent an acquisition; after reconstruct",
    ),
]


@pytest.mark.parametrize(("place", "source", "cause"), FAULTS, ids=[row[2] for row in FAULTS])
def test_a_fault_names_the_gadget_and_leaves_no_result(tmp_path, place, source, cause):
    scan, output = simulated().write(tmp_path / "scan.h5"), tmp_path / "result.h5"
    done = call("replay", scan, "-o", output, "--chain", write_chain(tmp_path, source, place))
    assert done.returncode == 1
    error = done.stderr.splitlines()[-1]
    assert error.startswith("error: the gadget 'mine.gadget' ") and cause in error
    assert not output.exists()


def test_a_fault_of_the_scan_is_not_blamed_on_the_gadget(tmp_path):
    def damaged():
        yield from simulated().lines[:9]
        raise OSError("the disk failed")

    with pytest.raises(OSError, match="the disk failed"):
        run(simulated().xml, damaged(), write_chain(tmp_path, PASS_ON))


def test_a_server_outlives_a_gadget_that_fails_or_is_stuck(tmp_path):
    (tmp_path / "absent.xml").write_text(chain_xml("no_such.module"))
    stuck = f"""
        import os, pathlib, time
        pathlib.Path({str(tmp_path / "pid")!r}).write_text(str(os.getpid()))
        time.sleep(600)
    """
    write_chain(tmp_path, stuck, name="stuck")
    scan, pid_file = simulated(), tmp_path / "pid"
    with serving([tmp_path]) as address:
        with pytest.raises(ExactGrappaError, match=r"'no_such\.module\.gadget' was not found; put"):
            send(address, scan, chain="absent")
        with calling(address, wire.Control(wire.CONFIG_NAME, b"stuck"), scan.header, *scan.lines):
            pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text()))
        wait_until(lambda: not psutil.pid_exists(pid))  # Its client has gone.
        assert_same_images(send(address, scan).series, scan.offline().series)


def test_a_client_cannot_run_a_gadget_that_the_server_could_import(tmp_path, monkeypatch):
    marker = tmp_path / "imported"
    chain = write_chain(tmp_path, f"open({str(marker)!r}, 'w').close()\n{PASS_ON}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with serving([tmp_path]) as address:
        with pytest.raises(ExactGrappaError, match=r"'mine\.gadget'.*--chains"):
            send(address, simulated(), chain=chain)  # A file travels as XML.
        assert not marker.exists()
        send(address, simulated(), chain="mine")
        assert marker.exists()


@pytest.mark.parametrize(
    "module",
    ["exact_grappa", "exact_grappa.hosts", "exact_grappa_x", "Exact_Grappa", ".exact_grappa", ""],
)
def test_a_name_that_resembles_ours_is_refused_from_a_client(module):
    with pytest.raises(UsageError, match="valid: the module exact_grappa"):
        parse_chain(chain_xml(module).encode())


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (chain_xml("mine", AFTER_CALIBRATE), "may stand before calibrate, or after"),
        (chain_xml("mine").replace('"python"', '"matlab"', 1), 'needs type="python"'),
        (chain_xml("exact_grappa.hosts"), "valid: the module exact_grappa"),
    ],
    ids=["place", "type", "module"],
)
def test_an_operators_chain_that_cannot_run(tmp_path, xml, cause):
    (path := tmp_path / "chain.xml").write_text(xml)
    with pytest.raises(UsageError, match=cause):
        read_chain(path)
