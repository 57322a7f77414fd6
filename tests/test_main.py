"""The command's own process."""

import subprocess
import sys

_PROGRAM = """
import sys
from exact_grappa.__main__ import run

try:
    sys.argv[1:] = ["--version"]
    run()
except SystemExit:
    import numpy.f2py

print("numpy.f2py.crackfortran" in sys.modules)
from numpy.f2py import get_include
from numpy.testing import assert_equal

assert_equal(type(get_include()), str)
print("numpy.f2py.crackfortran" in sys.modules)
"""


def test_deferred_modules_load_when_they_are_used():
    done = subprocess.run([sys.executable, "-c", _PROGRAM], capture_output=True, text=True)
    assert done.stdout.split()[-2:] == ["False", "True"], done.stderr


_HEADER_PROGRAM = """
import sys
from exact_grappa.__main__ import run

try:
    sys.argv[1:] = ["--version"]
    run()
except SystemExit:
    import ismrmrd

from exact_grappa.tools.simulate.simulation import Simulation

xml = Simulation((12, 10, 1), 2).header()
print("xsdata" in sys.modules)
header = ismrmrd.xsd.CreateFromDocument(xml)
print(isinstance(header, ismrmrd.xsd.ismrmrdHeader), header.encoding[0].reconSpace.matrixSize.x)
"""


def test_the_header_classes_load_when_they_are_used():
    done = subprocess.run([sys.executable, "-c", _HEADER_PROGRAM], capture_output=True, text=True)
    assert done.stdout.split()[-3:] == ["False", "True", "12"], done.stderr
