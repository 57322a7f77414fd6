"""What a reader has to say travels in the header, to every host."""

import ismrmrd

from exact_grappa.common.diagnostics import note, warning
from exact_grappa.formats.raw.header_xml import with_diagnostics
from exact_grappa.mrd.header import parse_header
from tests.support.running import run
from tests.support.scans import make_2d

FOUND = (warning("odd-flag", "a <flag> & more"), note("counter", "Ida is the set"))


def test_they_are_reported_with_the_scan_and_the_header_stays_valid():
    scan = make_2d()
    conditions = b"<H1resonanceFrequency_Hz>1</H1resonanceFrequency_Hz>"  # The schema needs them.
    conditions = b"<experimentalConditions>%s</experimentalConditions>" % conditions
    scan.edits.append(lambda xml: xml.replace(b"<encoding>", conditions + b"<encoding>"))
    xml = with_diagnostics(parse_header(scan.xml()).xml, FOUND)
    assert parse_header(xml).diagnostics == FOUND
    assert len(ismrmrd.xsd.CreateFromDocument(xml).userParameters.userParameterString) == 2
    output = run(xml, scan.acquisitions())
    assert output.notes == ["a <flag> & more", "Ida is the set"]
    assert output.attribute("WarningCodes") == ["odd-flag"]


def test_a_foreign_header_gives_only_a_few_plain_lines():
    entry = "<name>ExactGrappa_Warning:{}</name><value>{}</value>"
    entry = f"<userParameterString>{entry}</userParameterString>"
    entries = entry.format("Bad Code", "x") + entry.format("ok", "a\nerror: b" + "c" * 5000) * 100
    xml = f"<ismrmrdHeader><userParameters>{entries}</userParameters></ismrmrdHeader>"
    found = parse_header(xml.encode()).diagnostics
    assert len(found) == 64
    assert {(each.code, each.text) for each in found} == {("ok", "a error: b" + "c" * 990)}
