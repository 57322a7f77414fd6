"""Chains: which gadgets a scan passes through, in which order, and with which settings.

A chain is written in Gadgetron's XML, so that one file serves a real Gadgetron, `replay` and
`serve`. This module finds such a file, reads it as far as it names Python gadgets, and checks that
the gadgets fit together. `hosts/runner.py` then runs the result.

Only a chain that is read from a file, which the operator chose, may name a user's own gadget. XML
from anywhere else, such as a client, can name none but this package's.

A chain is a sequence of stages. A stage is a single gadget, or a <parallel> with several branches,
which all get every message and whose outputs are merged. A branch is a sequence of steps, and a
step is one gadget with its settings, which the XML calls properties.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.common.settings import as_text, check_properties, parse_settings, properties_for
from exact_grappa.hosts.own_gadget.process import OwnGadget
from exact_grappa.hosts.registry import ACQUISITIONS, GADGETS, IMAGES
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

DEFAULT_CHAIN = "exact_grappa"
"""The packaged chain that runs unless another is named."""
MODULE = "exact_grappa"
"""The Python module of this package's gadgets. Any other in an <execute> is a user's own."""
MAX_GADGETS = 16
"""Bounds the work of reading a client's chain. This package has five gadgets."""


@dataclass(frozen=True)
class Step:
    """One gadget of a chain.

    Attributes:
        gadget: Its name: a key of `GADGETS`, or MODULE.TARGET for a user's own.
        properties: Its own settings, as text. A user's gadget has none of this package's settings.
        own: How to run it, if it is a user's own.
    """

    gadget: str
    properties: Mapping[str, str]
    own: OwnGadget | None = None


Branch = tuple[Step, ...]
Stage = tuple[Branch, ...]


@dataclass(frozen=True)
class Chain:
    """Stages in order. Each stage has one or more branches, which all get every message."""

    stages: tuple[Stage, ...]

    def steps(self) -> Iterator[Step]:
        """Yield every gadget, in the order of the XML."""
        return (step for stage in self.stages for branch in stage for step in branch)

    def properties(self) -> dict[str, str]:
        """Return the settings in force; a later gadget's own outweigh those of `calibrate`."""
        return {name: value for step in self.steps() for name, value in step.properties.items()}

    def with_settings(self, values: Mapping[str, object]) -> "Chain":
        """Return the chain with these settings in place of its own, in each gadget that takes them.

        Raises:
            UsageError: A setting is invalid, or this chain cannot honour it.
        """
        parse_settings(values)
        texts = {name: as_text(value) for name, value in values.items()}

        def updated(step: Step) -> Step:
            if step.own:
                return step
            properties = {**step.properties, **properties_for(step.gadget, texts)}
            return replace(step, properties=properties)

        def updated_stage(stage: Stage) -> Stage:
            return tuple(tuple(map(updated, branch)) for branch in stage)

        chain = Chain(tuple(map(updated_stage, self.stages)))
        _check(chain)
        return chain


def packaged_chains() -> dict[str, Path]:
    """Return the chains that ship with the package, by name without `.xml`."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "recon_chains"
    if not folder.is_dir():  # In a checkout, they are at the top level.
        folder = package.parents[1] / "recon_chains"
    return {path.stem: path for path in sorted(folder.glob("*.xml"))}


def find_chain(name_or_path: str) -> Path:
    """Return the file that a user means: a path if there is one, or else a packaged chain."""
    if Path(name_or_path).is_file():
        return Path(name_or_path)
    chains = packaged_chains()
    name = name_or_path.removesuffix(".xml")
    if name not in chains:
        raise UsageError(
            f"no chain {quoted(name_or_path, 300)}; valid: an XML file, or {', '.join(chains)}"
        )
    return chains[name]


def read_chain(path: Path) -> Chain:
    """Read and check a chain file of the operator's, which may name a user's own gadgets."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_XML_BYTES + 1)  # Enough to exceed the limit.
    except OSError as error:
        raise UsageError(f"cannot read the chain {quoted(path, 300)}: {error.strerror}") from None
    return parse_chain(raw, path.absolute().parent)


def parse_chain(raw: bytes, folder: Path | None = None) -> Chain:
    """Read and check a chain's XML. Nothing that it names is imported or opened.

    Args:
        raw: The XML.
        folder: The folder of the operator's file that held it. Without one, the XML is not
            trusted, and a user's own gadget in it is refused.
    """
    try:
        root = parse_xml(clean_xml(raw, "the chain"), "the chain")
        check_limit("the number of gadgets", len(root.findall(".//external")), MAX_GADGETS)
    except ExactGrappaError as error:
        raise UsageError(str(error)) from None
    streams = root.findall("stream")
    if root.tag != "configuration" or len(streams) != 1:
        raise UsageError("a chain is a <configuration> with one <stream>, in Gadgetron's version 2")
    # Without Gadgetron nothing whitens; `calibrate` then sees the noise lines, and uses them.
    elements = [element for element in streams[0] if _class_name(element) != "NoiseAdjustGadget"]
    chain = Chain(tuple(_read_stage(element, folder) for element in elements))
    _check(chain)
    return _without_idle_snr(chain)


def _without_idle_snr(chain: Chain) -> Chain:
    """Leave `snr` out of a chain without `gfactor`. It would keep images for no purpose."""
    if any(step.gadget == "gfactor" for step in chain.steps()):
        return chain
    return Chain(tuple(stage for stage in chain.stages if _gadgets_of(stage) != ["snr"]))


def _gadgets_of(stage: Stage) -> list[str]:
    return [step.gadget for branch in stage for step in branch]


def read_properties(configuration: Element | None) -> dict[str, str]:
    """Return the properties in a gadget's <configuration>, which may be absent.

    A property gives its name and value either as attributes or as child elements.
    """
    if configuration is None:
        return {}
    properties: dict[str, str] = {}
    for element in configuration:
        name = element.get("name", element.findtext("name"))
        value = element.get("value", element.findtext("value"))
        if element.tag != "property" or name is None or value is None:
            raise UsageError(
                f"a <configuration> holds {quoted(element.tag)} where "
                '<property name=".." value=".."/> belongs'
            )
        if name.strip() in properties:
            raise UsageError(f"the property {quoted(name)} is given twice")
        properties[name.strip()] = value.strip()
    return properties


def _class_name(element: Element | None) -> str:
    """Return the <classname> with which an element names one of Gadgetron's own classes."""
    if element is None:
        return ""
    return element.findtext("classname", "").strip()


def _read_stage(element: Element, folder: Path | None) -> Stage:
    if element.tag != "parallel":
        only_branch = (_read_step(element, folder),)
        return (only_branch,)
    fan_out, merge = _class_name(element.find("branch")), _class_name(element.find("merge"))
    if fan_out != "ImageFanout" or merge != "UnorderedMerge":
        raise UsageError("a <parallel> needs the branch ImageFanout and the merge UnorderedMerge")
    streams = element.findall("stream")
    if not streams or any(len(stream) == 0 for stream in streams):
        raise UsageError("a <parallel> needs streams, each with a gadget")
    if len({stream.get("key") for stream in streams}) < len(streams):
        raise UsageError("the streams of a <parallel> need keys that differ")
    return tuple(tuple(_read_step(child, folder) for child in stream) for stream in streams)


def _read_step(element: Element, folder: Path | None) -> Step:
    execute = element.find("execute")
    if element.tag != "external" or execute is None:
        feature = "connect" if element.find("connect") is not None else element.tag
        raise UsageError(
            f"the chain uses {quoted(feature)}, which needs a real Gadgetron; here a chain can "
            "only <execute> Python gadgets"
        )
    module, target = execute.get("name", "").strip(), execute.get("target", "").strip()
    name = quoted(f"{module}.{target}")
    valid = f"valid: the module {MODULE}, with the target {', '.join(GADGETS)}"
    tags = [child.tag for child in element]
    if sorted(tags) not in (["execute"], ["configuration", "execute"]):
        raise UsageError(
            f"the <external> of {name} holds {quoted(', '.join(tags))}; it takes one <execute> "
            "and one <configuration>, with the properties inside"
        )
    configuration = element.find("configuration")
    if module == MODULE and target in GADGETS:
        return Step(target, read_properties(configuration))
    if module.partition(".")[0] in ("", MODULE) or not target:
        raise UsageError(f"the chain names {name}; {valid}")
    if folder is None:
        raise UsageError(
            f"the chain names {name}; {valid}; any other gadget runs only from a chain in one of "
            "the server's --chains folders, which a client asks for by its name"
        )
    if execute.get("type", "").strip().lower() != "python":
        raise UsageError(f'{name} needs type="python"; any other type needs a real Gadgetron')
    xml = b"" if configuration is None else tostring(configuration, "utf-8").strip()
    own = OwnGadget(module, target, folder, xml)
    return Step(own.name, {}, own)


def _check(chain: Chain) -> None:
    """Refuse a chain that could not turn acquisitions into the images that it is set to give."""
    names = [step.gadget for step in chain.steps() if not step.own]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise UsageError(f"the chain runs {repeated[0]} twice")

    kind = ACQUISITIONS
    for stage in chain.stages:
        if kind == ACQUISITIONS and len(stage) > 1:
            raise UsageError("a <parallel> cannot take acquisitions; put calibrate before it")
        merged_kinds = {_checked_output_kind(branch, kind) for branch in stage}
        kind = " and ".join(sorted(merged_kinds))
    if kind != IMAGES:
        raise UsageError(f"the chain ends with {kind}; it needs reconstruct or gfactor")

    # Within a <parallel>, `snr` would not see the output of the other branch.
    unbranched = [stage[0][0].gadget for stage in chain.stages if len(stage) == 1]
    can_make_snr = "snr" in unbranched and "reconstruct" in names and "gfactor" in names
    if "snr" in parse_settings(chain.properties()).maps and not can_make_snr:
        raise UsageError("maps=snr needs reconstruct and gfactor, and the gadget snr after them")


def _checked_output_kind(branch: Branch, input_kind: str) -> str:
    """Check each gadget's settings and input, and return the kind of message that comes out."""
    kind = input_kind
    for step in branch:
        if step.own:  # It gives the kind that it takes.
            if kind not in (ACQUISITIONS, IMAGES):
                raise UsageError(
                    f"the chain gives {kind} to {quoted(step.gadget)}; a gadget of your own may "
                    "stand before calibrate, or after reconstruct and gfactor"
                )
            continue
        check_properties(step.gadget, step.properties)
        gadget = GADGETS[step.gadget]
        if gadget.takes != kind:
            raise UsageError(f"{step.gadget} takes {gadget.takes}, but the chain gives it {kind}")
        kind = gadget.gives
    return kind
