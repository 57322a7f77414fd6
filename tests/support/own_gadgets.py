"""The example of a user's own gadgets, and chains around gadgets that a test writes."""

from textwrap import dedent
from xml.etree import ElementTree

from exact_grappa.hosts.chain import find_chain
from tests.support.running import ROOT

EXAMPLE_CHAIN = ROOT / "examples/own_gadget/site_chain.xml"
FIRST, AFTER_CALIBRATE, AFTER_MERGE, LAST = 0, 1, 2, 99
"""Places among the stages of a packaged chain."""


def chain_xml(module, place=FIRST, configuration="", base="exact_grappa"):
    """Return a packaged chain with the target `gadget` of a module at a place."""
    root = ElementTree.parse(find_chain(base)).getroot()
    execute = f'<execute name="{module}" target="gadget" type="python"/>'
    external = ElementTree.fromstring(f"<external>{execute}{configuration}</external>")
    root.find("stream").insert(place, external)
    return ElementTree.tostring(root, "unicode")


def write_chain(folder, source, place=FIRST, name="mine", **options):
    """Write a module and a chain that runs it, both called `name`. Return the chain's path."""
    (folder / f"{name}.py").write_text(dedent(source))
    (path := folder / f"{name}.xml").write_text(chain_xml(name, place, **options))
    return str(path)
