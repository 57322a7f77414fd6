"""Result files, and the formats that results are exported to.

A result is an ISMRMRD HDF5 file with one series of images for the reconstruction and one for each
map. `writer` writes it at the end of a scan's path, and `result_file` reads it back. `stacks`
arranges a series in the patient's space, for `nifti`, `dicom` and `denoisers` to export.
"""
