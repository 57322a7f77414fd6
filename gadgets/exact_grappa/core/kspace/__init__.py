"""Lines of k-space, and where they lie. A *line* is one readout at one (z, y), from all coils.

Every later step of a scan works on the types of this folder:

    lines.py      `Lines`: the samples of the acquired lines, transformed along the readout
    sampling.py   `Sampling`: which lines were acquired, and which are to be filled
    acs.py        `AcsBlock`: the calibration lines, as a dense block
    grid.py       `Grid`: where the voxels of the image lie

`patterns.py` makes a mask from a pattern's name, and `lattice.py` names the pattern of a mask.
`filters.py` and `homodyne.py` give the weights that k-space may get before it becomes an image.
"""
