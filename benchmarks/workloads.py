"""The scans that are timed as whole commands: four plain ones, and five as sites run them."""

from dataclasses import replace

from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation

WORKLOADS = {
    "series_2d": Simulation(
        (96, 96, 1), 32, "2x1", (24, 1), repetitions=20, slices=24, separate=True
    ),
    "slices_2d": Simulation((256, 256, 1), 32, "3x1", (24, 1), slices=30, separate=True),
    "series_3d": Simulation((96, 96, 48), 32, "2x2", (24, 24), repetitions=20, separate=True),
    "volume_3d": Simulation((160, 160, 96), 32, "2x2", (24, 24), separate=True),
}
_EPI = Simulation(
    (96, 96, 1), 32, "2x1", (24, 1), snr=50, repetitions=20, oversampling=2, slices=24, epi=Epi()
)
PROTOCOLS = {
    "epi": _EPI,
    "multiband_3": replace(_EPI, slices=48, multiband=Multiband(3, 1 / 3)),
    "multiband_8": replace(
        _EPI,
        matrix=(104, 104, 1),
        pattern="1x1",
        calibration=(32, 1),
        slices=72,
        multiband=Multiband(8, 1 / 3),
    ),
    "mprage": Simulation((256, 256, 176), 32, "2x1", (24, 176), oversampling=2),
    "tse": Simulation((384, 384, 1), 20, "2x1", (32, 1), oversampling=2, slices=30),
}
