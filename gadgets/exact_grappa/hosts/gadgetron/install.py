"""Put the packaged chains where a Gadgetron looks for them, for the command `install-chains`.

As packaged, a chain has Gadgetron start each gadget itself. A gadget that runs elsewhere, under the
command `listen`, needs a <connect> with its address instead, which is written in on the way.
"""

import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.formats.output import atomic_output, check_output
from exact_grappa.hosts.chain import MODULE, packaged_chains
from exact_grappa.hosts.registry import GADGETS

_CONFIG = Path("share/gadgetron/config")
"""Where a Gadgetron keeps its chains, below its home."""
_CONNECTION = re.compile(r"(?P<gadget>\w+)=(?P<host>[\w.:-]+):(?P<port>\d{1,5})", re.ASCII)
"""A value of --connect. It allows no character that would need escaping in XML."""


def config_folder(home: Path | None) -> Path:
    """Return the chain folder of a Gadgetron: of `home`, $GADGETRON_HOME, or the one on PATH."""
    if home is None:
        home = _default_home()
    if home is None:
        raise UsageError(f"no gadgetron is on PATH; name its home, the folder that holds {_CONFIG}")
    if not (home / _CONFIG).is_dir():
        raise UsageError(f"{quoted(home, 300)} is not a Gadgetron's home: it has no {_CONFIG}")
    return home / _CONFIG


def _default_home() -> Path | None:
    named_home = os.environ.get("GADGETRON_HOME")
    if named_home:
        return Path(named_home)
    program = shutil.which("gadgetron")
    if program:
        return Path(program).resolve().parents[1]  # The program is HOME/bin/gadgetron.
    return None


def parse_connections(texts: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Read values of the form GADGET=HOST:PORT. Return the host and the port of each gadget."""
    addresses = {}
    for text in texts:
        match = _CONNECTION.fullmatch(text)
        if not match or match["gadget"] not in GADGETS or not 0 < int(match["port"]) < 2**16:
            raise UsageError(
                f"--connect takes GADGET=HOST:PORT, not {quoted(text)}; valid gadgets: "
                + ", ".join(GADGETS)
            )
        addresses[match["gadget"]] = match["host"], int(match["port"])
    return addresses


def with_connections(xml: str, addresses: Mapping[str, tuple[str, int]]) -> str:
    """Return a packaged chain's XML, with a <connect> for each gadget that has an address."""
    for gadget, (host, port) in addresses.items():
        xml = xml.replace(
            f'<execute name="{MODULE}" target="{gadget}" type="python"/>',
            f'<connect address="{host}" port="{port}"/> <!-- {gadget} -->',
        )
    return xml


def install_chains(
    folder: Path, addresses: Mapping[str, tuple[str, int]], force: bool
) -> list[Path]:
    """Write every packaged chain, or none if a different file of the same name is in the way.

    Args:
        folder: The chain folder of a Gadgetron.
        addresses: The host and the port of each gadget that Gadgetron is to connect to.
        force: Whether to replace a file that differs.

    Returns:
        The paths of all the chains, including those that were up to date.
    """
    contents = {
        folder / source.name: with_connections(source.read_text("utf-8"), addresses).encode()
        for source in packaged_chains().values()
    }
    changed = [
        path for path, xml in contents.items() if not path.is_file() or path.read_bytes() != xml
    ]
    for path in changed:
        check_output(path, force, packaged_chains().values())
    for path in changed:
        with atomic_output(path, force) as partial:
            partial.write_bytes(contents[path])
    return list(contents)
