"""Other ways to an image or a map. Each function returns its line of the report."""

import resource
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.mrd.images import GFACTOR, IMAGE
from exact_grappa.tools.paper.algorithm import stepwise_maps
from exact_grappa.tools.simulate.simulation import Simulation, complex_noise

from .processes import Usage, server, timed
from .scans import image_error, scan_file
from .stages import calibrated

GADGETRON_CHAIN = "Generic_Cartesian_Grappa_SNR.xml"
_REPLICAS_FOR_ONE_PER_CENT = 2500


def pygrappa(scan: Simulation) -> str:
    """Time `mdgrappa` with the same window. It gives no map."""
    from pygrappa import mdgrappa

    kspace = np.zeros((*scan.shape, scan.coils), np.complex64)
    with open_scan(scan_file(scan)) as raw:
        for line in list(raw.messages)[scan.noise_lines :]:
            kspace[line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1] = line.data.T
    acs = kspace[np.ix_(scan.acs.any(axis=1), scan.acs.any(axis=0))]
    seconds, filled = timed(lambda: mdgrappa(kspace, acs, kernel_size=(3, 3, 3)))
    usage = Usage(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    axes = (0, 1, 2)
    image = np.linalg.norm(np.fft.fftshift(np.fft.ifftn(filled, axes=axes), axes), axis=-1)
    return f"{usage}, image error {image_error(image, scan):.1%}, no map"


def pseudo_replicas(scan: Simulation, count: int) -> str:
    """Time a few replicas of our own reconstruction, and extrapolate to an error of 1 %."""
    volume = calibrated(scan)[2]
    model, rng = volume.fit.model, np.random.default_rng(0)
    shape = model.grid.planes, model.coils, len(volume.lines.positions)

    def power() -> np.ndarray:
        noise = complex_noise(shape, model.covariance, rng).swapaxes(1, 2)
        return reconstruct_image(model, Lines(volume.lines.positions, (noise,)), True) ** 2

    seconds, total = timed(lambda: sum((power() for _ in range(count)), np.zeros(1)))
    error = np.sqrt(np.mean((np.sqrt(total / count / 2) / exact_maps(model).noise - 1) ** 2))
    return (
        f"{count} take {seconds:.1f} s and are {error:.1%} off; {_REPLICAS_FOR_ONE_PER_CENT} for "
        f"1 % would take {seconds / count * _REPLICAS_FOR_ONE_PER_CENT:.0f} s (extrapolated)"
    )


def paper_algorithm() -> str:
    """Time the paper's algorithm as written beside the fast form, at a size that it can do."""
    scan = Simulation((24, 24, 16), 8, "caipi", (8, 4))
    model = calibrated(scan)[2].fit.model
    slow, stepwise = timed(lambda: stepwise_maps(model))
    fast, maps = timed(lambda: exact_maps(model), at_least=0.5)
    difference = abs(maps.gfactor / stepwise.gfactor - 1).max()
    return (
        f"24 x 24 x 16, 8 coils, CAIPIRINHA: {slow:.2f} s, against {fast:.3f} s for the fast "
        f"form; g differs by {difference:.0e}"
    )


def _memory(pid: int) -> int:
    with suppress(psutil.Error):
        return max(child.memory_info().rss for child in psutil.Process(pid).children(True))
    return 0


def gadgetron(scan: Simulation, patience: float) -> tuple[float, str]:
    """Run Gadgetron's stock chain with its g-factor output, for at most `patience` seconds."""
    with TemporaryDirectory() as folder, server("gadgetron", "-p") as (port, pid):
        output, peak = Path(folder) / "out.h5", 0
        command = ["gadgetron_ismrmrd_client", "-a", "127.0.0.1", "-p", str(port)]
        command += ["-f", str(scan_file(scan)), "-c", GADGETRON_CHAIN, "-o", str(output)]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as client:
            while client.poll() is None and time.perf_counter() - start < patience:
                with suppress(ValueError):  # It has no child yet.
                    peak = max(peak, _memory(pid))
                time.sleep(0.1)
            usage, unfinished = Usage(time.perf_counter() - start, peak), client.poll() is None
            client.kill()
        if unfinished:
            return usage.seconds, f"stopped unfinished after {usage}"
        if not output.exists():
            raise RuntimeError("Gadgetron sent no images; its client can lose a race on connecting")
        series = read_stored_result(output).series
    if GFACTOR.number not in series:
        raise RuntimeError("Gadgetron sent no g-factor map")
    image = np.concatenate([image.data[0] for image in series[IMAGE.number]])
    return usage.seconds, f"{usage}, image error {image_error(image, scan):.1%}, approximate map"
