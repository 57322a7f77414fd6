"""The public `load_model` and `save_model`.

`formats.model_file` reads and writes the file. These add the errors' wording for a Python caller.
"""

from pathlib import Path

from exact_grappa.api.array_axes import check_is_model
from exact_grappa.api.wording import python_wording
from exact_grappa.core.grappa.model import Model
from exact_grappa.formats import model_file


def load_model(path: str | Path) -> Model:
    """Read a model file.

    Args:
        path: A `.npz` file, from `save_model` or with weights that were fitted elsewhere.

    Returns:
        The model, in the layout that it was saved with, or else (coil, z, y, x).

    Raises:
        ExactGrappaError: The file is damaged or inconsistent.
    """
    with python_wording():
        return model_file.load_model(path, keep_layout=True)


def save_model(model: Model, path: str | Path, *, force: bool = False) -> None:
    """Write a model file.

    Args:
        model: From `fit` or `load_model`.
        path: The `.npz` file to write.
        force: Whether to replace an existing file.

    Raises:
        ExactGrappaError: The file exists, or the model has what the format cannot hold:
            `combine="sos"`, `virtual_coils`, or a support smaller than the matrix without a
            `filter` or homodyne.
    """
    with python_wording():
        check_is_model(model)
        model_file.save_model(model, path, force=force)
