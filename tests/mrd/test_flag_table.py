"""The table of flags and counters is complete, and what it does not understand is named."""

import re

import ismrmrd
import pytest

from exact_grappa.formats.raw.siemens.twixtools_modules import load_twixtools_module
from exact_grappa.mrd import flag_table
from exact_grappa.mrd.flag_table import ISMRMRD_FLAGS, Status
from tests.support.commands import call
from tests.support.online import serving
from tests.support.running import ROOT
from tests.support.scans import bit, changed, make_2d, make_scan


def test_the_table_has_every_flag_and_counter_of_twixtools():
    definitions = load_twixtools_module("mdh_def")
    assert tuple(flag_table.SIEMENS_FLAGS) == tuple(definitions.mask_id)
    counters = [name for name, _ in definitions.LineCounter._fields_]
    assert list(flag_table.SIEMENS_COUNTERS) == counters


def test_the_table_has_every_flag_and_counter_of_ismrmrd():
    numbers = {f"ACQ_{name}": number for number, name in enumerate(ISMRMRD_FLAGS, 1)}
    known = {name: getattr(ismrmrd, name) for name in dir(ismrmrd) if name.startswith("ACQ_")}
    assert len(numbers) == 64
    assert len(known) > 30
    assert {name: numbers.get(name) for name in known} == known
    counters = [name for name, _ in ismrmrd.EncodingCounters._fields_ if name != "user"]
    counters += [f"user[{index}]" for index in range(len(ismrmrd.EncodingCounters().user))]
    assert list(flag_table.ISMRMRD_COUNTERS) == counters


def test_the_manual_gives_each_siemens_flag_its_status():
    page = (ROOT / "docs/reference/flags.md").read_text()
    section = page.partition("## Siemens' flags")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.M)
    listed = {name: status for names, status in rows for name in re.findall(r"`(\w+)`", names)}
    assert listed == {name: entry.status.value for name, entry in flag_table.SIEMENS_FLAGS.items()}


def mask(status):
    entries = enumerate(ISMRMRD_FLAGS.values(), 1)
    return sum(bit(number) for number, entry in entries if entry.status is status)


def test_each_flag_that_is_not_understood_is_named_once():
    scan = make_2d()
    for line in scan.lines[:2]:
        line.flags |= mask(Status.NOT_UNDERSTOOD)
    named = [re.search(r"ISMRMRD's flag (.*?) \(", note)[1] for note in scan.run().notes]
    assert len(named) == len(set(named)) == 33
    assert {"USER1", "COMPRESSION4", "flag 40"} <= set(named)


def test_harmless_flags_and_lines_outside_the_image_are_quiet():
    scan = make_2d()
    for line in scan.lines:
        line.flags |= mask(Status.HARMLESS)
    scan.noise = [changed(a, flags=a.flags | bit(ismrmrd.ACQ_USER1)) for a in scan.noise]
    scan.noise[0].idx.user[7] = 1
    assert scan.run().notes == []


@pytest.mark.parametrize(("vendor", "named"), [("ACME", ["0", "7"]), ("SIEMENS", ["7"])])
def test_user_counters_are_named_unless_siemens_gives_them_a_use(vendor, named):
    scan = make_2d()
    scan.vendor = vendor
    for line in scan.lines:
        line.idx.user[0] = line.idx.user[7] = 1
    assert re.findall(r"counter user\[(\d)\]", " ".join(scan.run().notes)) == named


def test_the_warning_reaches_a_client_and_inspect(tmp_path):
    scan = make_scan()
    scan.lines[5].flags |= bit(ismrmrd.ACQ_USER3)
    source = tmp_path / "scan.mrd"
    source.write_bytes(scan.stream())
    with serving() as (host, port):
        sent = call("send", source, "-o", tmp_path / "a.h5", "--host", host, "--port", port)
    assert (sent.returncode, "flag USER3" in sent.stderr) == (0, True)
    table = call("inspect", source).stdout
    assert "not understood: USER3" in table
    assert "handled: kspace_encode_step_1, kspace_encode_step_2\n" in table
