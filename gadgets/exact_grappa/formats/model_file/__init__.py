"""The model file: GRAPPA weights, coil combination and noise covariance in one NumPy `.npz`.

A model is everything that fixes a reconstruction and its noise, so the file is enough to compute
exact maps for weights that were fitted elsewhere. docs/reference/model-file.md defines the format.

`schema` lists the arrays and checks their shapes. `reading` takes them from a file that may be
damaged, `from_arrays` checks their values and builds the model, and `writing` does the reverse.
"""

from exact_grappa.formats.model_file.from_arrays import model_from_arrays
from exact_grappa.formats.model_file.reading import load_model, read_model
from exact_grappa.formats.model_file.writing import save_model

__all__ = ["load_model", "model_from_arrays", "read_model", "save_model"]
