"""Raw scans that are stored as arrays: NumPy, MATLAB, BART and fastMRI."""
