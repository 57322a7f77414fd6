"""Gadgetron's chain XML, as far as it names this package's gadgets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.common.settings import as_text, check_properties, parse_settings, properties_for
from exact_grappa.hosts.registry import GADGETS
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

DEFAULT_CHAIN = "exact_grappa"
MODULE = "exact_grappa"
MAX_GADGETS = 16
_WHAT = "the chain"


@dataclass(frozen=True)
class Step:
    """One gadget, with its properties."""

    gadget: str
    properties: Mapping[str, str]


Branches = tuple[tuple[Step, ...], ...]


@dataclass(frozen=True)
class Chain:
    """Stages in order. Each stage has one or more branches, which all get every message."""

    stages: tuple[Branches, ...]

    def steps(self) -> Iterator[Step]:
        """Yield every gadget."""
        return (step for stage in self.stages for branch in stage for step in branch)

    def properties(self) -> dict[str, str]:
        """Return the settings in force; a later gadget's own outweigh those of `calibrate`."""
        return {name: value for step in self.steps() for name, value in step.properties.items()}

    def with_settings(self, values: Mapping[str, object]) -> "Chain":
        """Return the chain with these settings in place of its own."""
        parse_settings(values)
        texts = {name: as_text(value) for name, value in values.items()}

        def updated(step: Step) -> Step:
            return replace(
                step, properties={**step.properties, **properties_for(step.gadget, texts)}
            )

        return _checked(
            Chain(tuple(tuple(tuple(map(updated, b)) for b in stage) for stage in self.stages))
        )


def read_properties(configuration: Element | None) -> dict[str, str]:
    """Return the properties of a <configuration>, given as attributes or as child elements."""
    properties: dict[str, str] = {}
    for element in () if configuration is None else configuration:
        name, value = (element.get(key, element.findtext(key)) for key in ("name", "value"))
        if element.tag != "property" or name is None or value is None:
            raise UsageError(
                f"a <configuration> holds {quoted(element.tag)} where "
                '<property name=".." value=".."/> belongs'
            )
        if name.strip() in properties:
            raise UsageError(f"the property {quoted(name)} is given twice")
        properties[name.strip()] = value.strip()
    return properties


def _step(element: Element) -> Step:
    if element.tag != "external" or (execute := element.find("execute")) is None:
        what = "connect" if element.find("connect") is not None else element.tag
        raise UsageError(
            f"the chain uses {quoted(what)}, which needs a real Gadgetron; here a chain can only "
            f"<execute> the gadgets of {MODULE}"
        )
    module, target = (execute.get(key, "").strip() for key in ("name", "target"))
    if module != MODULE or target not in GADGETS:
        raise UsageError(
            f"the chain names {quoted(f'{module}.{target}')}; valid: the module {MODULE}, with "
            f"the target {', '.join(GADGETS)}"
        )
    tags = [child.tag for child in element]
    if sorted(tags) not in (["execute"], ["configuration", "execute"]):
        raise UsageError(
            f"the <external> of {target} holds {quoted(', '.join(tags))}; it takes one <execute> "
            "and one <configuration>, with the properties inside"
        )
    return Step(target, read_properties(element.find("configuration")))


def _class_name(element: Element | None) -> str:
    return "" if element is None else (element.findtext("classname") or "").strip()


def _branches(element: Element) -> Branches:
    if element.tag != "parallel":
        return ((_step(element),),)
    kinds = _class_name(element.find("branch")), _class_name(element.find("merge"))
    if kinds != ("ImageFanout", "UnorderedMerge"):
        raise UsageError("a <parallel> needs the branch ImageFanout and the merge UnorderedMerge")
    streams = element.findall("stream")
    if not streams or not all(len(stream) for stream in streams):
        raise UsageError("a <parallel> needs streams, each with a gadget")
    if len({stream.get("key") for stream in streams}) < len(streams):
        raise UsageError("the streams of a <parallel> need keys that differ")
    return tuple(tuple(map(_step, stream)) for stream in streams)


def _checked(chain: Chain) -> Chain:
    names = [step.gadget for step in chain.steps()]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"the chain runs {repeated[0]} twice")
    flowing = "acquisitions"
    for stage in chain.stages:
        given = set()
        for branch in stage:
            kind = flowing
            for step in branch:
                check_properties(step.gadget, step.properties)
                if (takes := GADGETS[step.gadget].takes) != kind:
                    raise UsageError(f"{step.gadget} takes {takes}, but the chain gives it {kind}")
                kind = GADGETS[step.gadget].gives
            given.add(kind)
        flowing = " and ".join(sorted(given))
    if flowing != "images":
        raise UsageError(f"the chain ends with {flowing}; it needs reconstruct or gfactor")
    alone = [stage[0][0].gadget for stage in chain.stages if len(stage) == 1]
    if "snr" in parse_settings(chain.properties()).maps and not (
        "snr" in alone and {"reconstruct", "gfactor"} <= set(names)
    ):
        raise UsageError("maps=snr needs reconstruct and gfactor, and the gadget snr after them")
    return chain


def parse_chain(raw: bytes) -> Chain:
    """Read and check a chain. Nothing that it names is imported or opened."""
    try:
        root = parse_xml(clean_xml(raw, _WHAT), _WHAT)
        check_limit("the number of gadgets", len(root.findall(".//external")), MAX_GADGETS)
    except ExactGrappaError as error:
        raise UsageError(str(error)) from None
    streams = root.findall("stream")
    if root.tag != "configuration" or len(streams) != 1:
        raise UsageError("a chain is a <configuration> with one <stream>, in Gadgetron's version 2")
    # Without Gadgetron nothing whitens; `calibrate` then sees the noise lines, and uses them.
    elements = [element for element in streams[0] if _class_name(element) != "NoiseAdjustGadget"]
    return _checked(Chain(tuple(map(_branches, elements))))


def packaged_chains() -> dict[str, Path]:
    """Return the chains that ship with the package, by name without `.xml`."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "recon_chains"
    if not folder.is_dir():  # In a checkout, they are at the top level.
        folder = package.parents[1] / "recon_chains"
    return {path.stem: path for path in sorted(folder.glob("*.xml"))}


def read_chain(path: Path) -> Chain:
    """Read a chain file."""
    try:
        with path.open("rb") as stream:
            return parse_chain(stream.read(MAX_XML_BYTES + 1))
    except OSError as error:
        raise UsageError(f"cannot read the chain {quoted(path, 300)}: {error.strerror}") from None


def find_chain(name_or_path: str) -> Path:
    """Return the file that a user means: a path if there is one, or else a packaged chain."""
    if Path(name_or_path).is_file():
        return Path(name_or_path)
    chains = packaged_chains()
    if (name := name_or_path.removesuffix(".xml")) not in chains:
        raise UsageError(
            f"no chain {quoted(name_or_path, 300)}; valid: an XML file, or {', '.join(chains)}"
        )
    return chains[name]
