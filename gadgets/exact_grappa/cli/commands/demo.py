"""`exact-grappa demo`: simulate a scan, run it through the default chain, and draw the result.

It takes the same path as `simulate` followed by `replay`, so it also shows that an install works.
"""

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

    from exact_grappa.core.foreground import inside_object
    from exact_grappa.formats.output import atomic_output, check_outputs, staging_folder
    from exact_grappa.formats.results.result_file import read_stored_result
    from exact_grappa.mrd.attributes.response import recorded_response
    from exact_grappa.mrd.images import GFACTOR, IMAGE, NOISE, PREFIX
    from exact_grappa.tools.simulate.demo_picture import draw_demo
    from exact_grappa.tools.simulate.simulation import Simulation

    raw, result, picture = out / "raw.h5", out / "result.h5", out / "demo.png"
    outputs = [raw, result, picture]
    check_outputs(outputs, force)
    scan = Simulation((80, 80, 48), coils=16, pattern="caipi:2x2:1", calibration=(20, 16))

    # The files are made in a staging folder and then moved, so a failure leaves none of them.
    with staging_folder(out) as staging:
        with atomic_output(staging / raw.name, force) as partial:
            scan.write(partial)
        seconds = _timed_replay(staging / raw.name, staging / result.name)

        series = read_stored_result(staging / result.name).series
        image, gfactor, noise = (series[kind.number][0] for kind in (IMAGE, GFACTOR, NOISE))
        with atomic_output(staging / picture.name, force) as partial:
            draw_demo(partial, scan.mask, image.data[0], gfactor.data[0])
        check_outputs(outputs, force)  # A file may have appeared in the meantime.
        for path in outputs:
            (staging / path.name).replace(path)

    x, y, z = scan.matrix
    acceleration = float(gfactor.meta[PREFIX + "EffectiveAcceleration"])
    g = gfactor.data[inside_object(image.data, noise.data)]
    print(f"Simulated {x} x {y} x {z}, {scan.coils} coils, CAIPIRINHA 2 x 2")
    print(f"Effective acceleration {acceleration:.2f}; image and exact maps in {seconds:.1f} s")
    print(f"g in the object: mean {g.mean():.2f}, 95th percentile {np.percentile(g, 95):.2f}")
    print(f"Mean response: a point keeps {recorded_response([gfactor.meta]):.2f} of its signal")
    print(f"Wrote {raw}, {result} and {picture}")


def _timed_replay(raw: Path, result: Path) -> float:
    """Reconstruct a scan with the default chain, and return the seconds that it took."""
    from exact_grappa.hosts.chain import DEFAULT_CHAIN
    from exact_grappa.hosts.replay import replay_file

    start = time.perf_counter()
    with progress_bars() as bars:
        chain = chosen_chain(DEFAULT_CHAIN, assignments=None)
        replay_file(raw, result, chain, report, progress=bars)
    return time.perf_counter() - start
