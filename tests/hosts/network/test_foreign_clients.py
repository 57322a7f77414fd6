"""Other projects' clients, unmodified, against `serve`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import ismrmrd
import pytest

from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import find_chain
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan
from tests.support.online import PATIENCE, Raw, assert_same_images, gadgetron_client, simulated
from tests.support.running import run, shared


@pytest.mark.parametrize(
    ("option", "chain"), [("-c", "exact_grappa.xml"), ("-C", find_chain("exact_grappa_scanner"))]
)
def test_gadgetrons_client_gets_its_images(server, tmp_path, option, chain):
    scan, result = simulated(repetitions=2), tmp_path / "result.h5"
    gadgetron_client(server, scan.write(tmp_path / "scan.h5"), result, option, chain)
    assert_same_images(read_stored_result(result).series, scan.offline(str(chain)).series)


def test_gadgetrons_client_sends_a_real_scan_after_its_noise(server, tmp_path):
    with open_scan(shared("data/siemens_2d_r3.h5")) as scan:
        header, lines = scan.header, tuple(scan.messages)
    own, (named, *_) = header.measurement_id, header.noise_ids
    information = ismrmrd.xsd.CreateFromDocument(header.xml)
    information.measurementInformation.measurementDependency = []
    xml = ismrmrd.xsd.ToXML(information).replace(own, named).encode()
    noise = Raw(xml, tuple(line for line in lines if line.flags & flags.NOISE))
    rest = Raw(header.xml, tuple(line for line in lines if not line.flags & flags.NOISE))
    for part in (noise, rest):
        source, result = part.write(tmp_path / "scan.h5"), tmp_path / "result.h5"
        printed = gadgetron_client(server, source, result, "-c", "exact_grappa.xml")
    assert "Noise level: Min sigma" in printed
    expected = run(rest.xml, rest.lines, context={"noise": Prescan.read(parse_header(xml), lines)})
    assert expected.attribute("NoiseSource") == "separate"
    assert_same_images(read_stored_result(result).series, expected.series)


def test_gadgetrons_client_prints_the_error(server, tmp_path):
    source = simulated().write(tmp_path / "scan.h5")
    printed = gadgetron_client(server, source, tmp_path / "result.h5", "-c", "default.xml")
    assert "ERROR   no chain 'default'; valid: exact_grappa" in printed


@pytest.mark.parametrize(
    ("name", "chain", "choice"),
    [
        ("exact_grappa", "exact_grappa", ["-c", "exact_grappa"]),
        ("invertcontrast", "exact_grappa_scanner", []),  # Its default, replaced from the JSON.
    ],
)
def test_python_ismrmrd_servers_client_gets_its_images(server, tmp_path, name, chain, choice):
    if not (checkout := os.environ.get("PYTHON_ISMRMRD_SERVER")):
        pytest.skip("PYTHON_ISMRMRD_SERVER does not name a checkout of python-ismrmrd-server")
    document = json.loads(Path(checkout, "invertcontrast.json").read_text())
    document["parameters"] |= {"config": chain, "maps": "gfactor,snr", "virtual_coils": 5}
    (tmp_path / f"{name}.json").write_text(json.dumps(document))
    scan, result = simulated(noise_lines=0), tmp_path / "result.h5"
    command = [sys.executable, Path(checkout, "client.py").resolve(), "-o", result, *choice]
    command += ["-a", server[0], "-p", str(server[1]), scan.write(tmp_path / "scan.h5")]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=PATIENCE)
    assert b"WARNING no noise measurement" in finished.stderr
    expected = scan.offline(chain, maps="gfactor,snr", virtual_coils=5)
    assert_same_images(read_stored_result(result).series, expected.series)
