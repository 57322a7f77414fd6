"""Raw scans in ISMRMRD's own HDF5 files and streams."""
