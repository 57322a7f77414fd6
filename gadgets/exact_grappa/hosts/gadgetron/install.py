"""Put the packaged chains where a Gadgetron looks for them."""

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
_CONNECTION = re.compile(r"(\w+)=([\w.:-]+):(\d{1,5})", re.ASCII)


def config_folder(home: Path | None) -> Path:
    """Return the chain folder of a Gadgetron: of `home`, $GADGETRON_HOME, or the one on PATH."""
    if home is None and (named := os.environ.get("GADGETRON_HOME")):
        home = Path(named)
    if home is None and (program := shutil.which("gadgetron")):
        home = Path(program).resolve().parents[1]
    if home is None:
        raise UsageError(f"no gadgetron is on PATH; name its home, the folder that holds {_CONFIG}")
    if not (home / _CONFIG).is_dir():
        raise UsageError(f"{quoted(home, 300)} is not a Gadgetron's home: it has no {_CONFIG}")
    return home / _CONFIG


def parse_connections(texts: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Read GADGET=HOST:PORT."""
    addresses = {}
    for text in texts:
        found = _CONNECTION.fullmatch(text)
        if not found or found[1] not in GADGETS or not 0 < int(found[3]) < 2**16:
            raise UsageError(
                f"--connect takes GADGET=HOST:PORT, not {quoted(text)}; valid gadgets: "
                + ", ".join(GADGETS)
            )
        addresses[found[1]] = found[2], int(found[3])
    return addresses


def connected(xml: str, addresses: Mapping[str, tuple[str, int]]) -> str:
    """Return a packaged chain in which these gadgets are reached, instead of started."""
    for gadget, (host, port) in addresses.items():
        xml = xml.replace(
            f'<execute name="{MODULE}" target="{gadget}" type="python"/>',
            f'<connect address="{host}" port="{port}"/> <!-- {gadget} -->',
        )
    return xml


def install_chains(
    folder: Path, addresses: Mapping[str, tuple[str, int]], force: bool
) -> list[Path]:
    """Write every chain, or none if one that differs is in the way. Return their paths."""
    wanted = {
        folder / source.name: connected(source.read_text("utf-8"), addresses).encode()
        for source in packaged_chains().values()
    }
    changed = [
        path for path, xml in wanted.items() if not path.is_file() or path.read_bytes() != xml
    ]
    for path in changed:
        check_output(path, force, packaged_chains().values())
    for path in changed:
        with atomic_output(path, force) as partial:
            partial.write_bytes(wanted[path])
    return list(wanted)
