"""Every file that is read or written.

`raw/` reads scans, `results/` reads, writes and exports images and maps, and `model_file/` holds
fitted weights. `noise_store` and `noise_folder` keep noise measurements for later scans. The
writers share `output`, which protects existing files, and `hdf5_output` and `hdf5_rows`.
"""
