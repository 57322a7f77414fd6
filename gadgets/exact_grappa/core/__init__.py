"""The mathematics of the reconstruction: arrays in, arrays out.

Nothing here reads a file or knows of ISMRMRD. Each folder imports only the folders above it:

    kspace/        acquired lines, sampling masks, the ACS, the output grid, and k-space filters
    epi/           regridding of ramp samples, and ghost correction
    multiband/     CAIPI blips, and which slices were excited together
    coils/         prewhitening, coil compression, and the coil combination
    covariance/    the noise covariance between the coils, from a prescan or from the data
    grappa/        the fit of the GRAPPA weights, and the reconstruction
    propagation/   the exact noise and g-factor maps

`arrays.py` has the array types and small helpers that all of them use.

x is the readout, y the first phase-encoding axis, and z the second. A 2D scan has one line along z.
FFTs are centred and unitary, and the centre of an axis of length n is at index n // 2.
"""
