"""`exact-grappa demo`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.options import Force, chosen_chain
from exact_grappa.cli.terminal import progress_bars, report


def command(
    out: Annotated[
        Path, Option("--out", "--output", "-o", metavar="DIR", help="The folder to write to.")
    ] = Path("demo"),
    force: Force = False,
) -> None:
    """Simulate a 3D scan, reconstruct it, and draw the result."""
    import numpy as np

    from exact_grappa.formats.output import atomic_output, check_outputs, staging_folder
    from exact_grappa.formats.results.result_file import read_result
    from exact_grappa.hosts.chain import DEFAULT_CHAIN
    from exact_grappa.hosts.replay import replay_file
    from exact_grappa.mrd.images import GFACTOR, IMAGE, NOISE, PREFIX
    from exact_grappa.tools.foreground import inside_object
    from exact_grappa.tools.simulate.demo_picture import draw_demo
    from exact_grappa.tools.simulate.simulation import Simulation

    raw, result, picture = paths = [out / name for name in ("raw.h5", "result.h5", "demo.png")]
    check_outputs(paths, force)
    scan = Simulation((80, 80, 48), coils=16, pattern="caipi:2x2:1", calibration=(20, 16))
    with staging_folder(out) as staging:  # All three files, or none.
        with atomic_output(staging / raw.name, force) as partial:
            scan.write(partial)
        start = time.perf_counter()
        with progress_bars() as bars:
            chain = chosen_chain(DEFAULT_CHAIN, None)
            replay_file(staging / raw.name, staging / result.name, chain, report, progress=bars)
        seconds = time.perf_counter() - start

        series = read_result(staging / result.name).series
        image, gfactor, noise = (series[kind.number][0] for kind in (IMAGE, GFACTOR, NOISE))
        with atomic_output(staging / picture.name, force) as partial:
            draw_demo(partial, scan.mask, image.data[0], gfactor.data[0])
        check_outputs(paths, force)
        for path in paths:
            (staging / path.name).replace(path)
    g = gfactor.data[inside_object(image.data, noise.data)]
    acceleration = float(gfactor.meta[PREFIX + "EffectiveAcceleration"])
    print(f"Simulated {' x '.join(map(str, scan.matrix))}, {scan.coils} coils, CAIPIRINHA 2 x 2")
    print(f"Effective acceleration {acceleration:.2f}; image and exact maps in {seconds:.1f} s")
    print(f"g in the object: mean {g.mean():.2f}, 95th percentile {np.percentile(g, 95):.2f}")
    print(f"Wrote {raw}, {result} and {picture}")
