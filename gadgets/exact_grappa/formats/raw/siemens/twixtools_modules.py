"""Load single modules of twixtools (Ehses, github.com/pehses/twixtools), without its package.

This steps around Python's ordinary import, and is kept in a file of its own for that reason.
Importing the package imports pyplot, which takes a second and may print. Every command that reads
a .dat file would pay for that. The few modules that are needed import nothing else of twixtools.
"""

from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from exact_grappa.common.errors import ExactGrappaError


def load_twixtools_module(name: str) -> ModuleType:
    """Run one module of twixtools, such as "mdh_def", and return it. `sys.modules` is unchanged."""
    package = find_spec("twixtools")
    if package is not None:
        spec = PathFinder.find_spec(f"twixtools.{name}", package.submodule_search_locations)
        if spec is not None and spec.loader is not None:
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    raise ExactGrappaError("Siemens raw data need twixtools; run pip install -U twixtools")
