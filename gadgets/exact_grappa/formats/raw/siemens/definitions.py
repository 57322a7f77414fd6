"""The layout of a .dat file, from twixtools (Ehses, github.com/pehses/twixtools).

Its own reader is not used: it keeps an object for every line, and prints its complaints.
"""

from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

import numpy as np

from exact_grappa.common.errors import ExactGrappaError


def _load(name: str) -> ModuleType:
    """Load one module alone. The package imports pyplot, which takes a second and may print."""
    package = find_spec("twixtools")
    spec = package and PathFinder.find_spec(f"twixtools.{name}", package.submodule_search_locations)
    if not (spec and spec.loader):
        raise ExactGrappaError("Siemens raw data need twixtools; run pip install -U twixtools")
    spec.loader.exec_module(module := module_from_spec(spec))
    return module


_mdh = _load("mdh_def")

FILE_HEAD = np.dtype(_load("hdr_def").MultiRaidFileHeader)
VD_HEAD, CHANNEL_HEAD = np.dtype(_mdh.Scan_header), np.dtype(_mdh.Channel_header)
"""From VD on, a line has one head, and a short one before each channel."""
VB_HEAD = np.dtype(_mdh.VB17_header)
"""In VB, each channel has a whole head."""
quaternion_to_directions = _load("quat").quaternion_to_directions


def mask(*names: str) -> int:
    """Return the bits of some of a line's flags."""
    return sum(1 << _mdh.mask_dict[name] for name in names)
