"""The scans that most people run: slices and time series, with a separate ACS for each slice."""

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
FMRI = Simulation(
    (96, 96, 1),
    32,
    "2x1",
    (24, 1),
    oversampling=2,
    slices=48,
    epi=Epi(),
    multiband=Multiband(3, 1 / 3),
)
