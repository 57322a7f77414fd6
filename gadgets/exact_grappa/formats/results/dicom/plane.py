"""Say where a slice lies in the patient (C.7.6.2). DICOM's axes are those of ISMRMRD."""

import numpy as np
from pydicom import Dataset
from scipy.linalg import polar

from exact_grappa.formats.results.dicom.text import decimal
from exact_grappa.formats.results.stacks import Stack


def plane_attributes(stack: Stack, z: int) -> Dataset:
    """Return the place of a stack's slice `z`. Its rows run along the readout."""
    steps = stack.affine[:3, :2]
    x_spacing, y_spacing = np.linalg.norm(steps, axis=0)
    # A header may have rounded its directions, but DICOM's must be orthonormal.
    directions, _ = polar(steps / [x_spacing, y_spacing])
    first_voxel = stack.affine[:3] @ [0, 0, z, 1]

    plane = Dataset()
    plane.ImageOrientationPatient = [decimal(cosine) for cosine in directions.T.round(9).flat]
    plane.ImagePositionPatient = [decimal(mm) for mm in first_voxel]
    plane.SliceLocation = decimal(float(first_voxel @ np.cross(*directions.T)))
    plane.PixelSpacing = [decimal(y_spacing), decimal(x_spacing)]  # Between rows, then columns.
    plane.SliceThickness = decimal(stack.slice_thickness)
    plane.SpacingBetweenSlices = decimal(stack.slice_spacing)
    plane.InPlanePhaseEncodingDirection = "COL"
    return plane
