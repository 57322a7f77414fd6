"""`exact-grappa gfactor`: compute the exact maps of GRAPPA weights that were fitted elsewhere.

The model file holds the weights, the noise covariance and the coil combination. No k-space is read.
"""

import io
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Force
from exact_grappa.cli.terminal import progress_bars


def command(
    model_file: Annotated[
        Path, Argument(metavar="MODEL.npz", help="Weights, noise and combination.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="MAPS.npz", help="Gets g, noise and response.")
    ],
    force: Force = False,
) -> None:
    """Compute exact maps for weights fitted elsewhere."""
    import numpy as np

    from exact_grappa.common.threads import working
    from exact_grappa.core.propagation.maps import exact_maps
    from exact_grappa.formats.model_file import load_model
    from exact_grappa.formats.output import atomic_output

    check_suffix(output, ".npz")
    model = load_model(model_file)
    with atomic_output(output, force, [model_file]) as partial:
        with progress_bars() as bars, working(progress=bars):
            maps = exact_maps(model, with_response=True)
        # The archive is built in memory. On a full disk, NumPy 1.26 would leave its file open, and
        # that prints a traceback.
        archive = io.BytesIO()
        np.savez(archive, **{name: map_ for name, map_ in vars(maps).items() if map_ is not None})
        partial.write_bytes(archive.getbuffer())
    summary = (
        f"{output}: effective acceleration {model.acceleration:.2f}, "
        f"g from {maps.gfactor.min():.2f} to {maps.gfactor.max():.2f}"
    )
    if maps.response is not None:
        summary += f", response from {maps.response.min():.2f} to {maps.response.max():.2f}"
    print(summary)
