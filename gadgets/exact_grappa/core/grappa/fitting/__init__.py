"""From a sampling mask and calibration lines (the ACS) to GRAPPA weights.

`kernel` chooses the sources of each missing line, `regularization` chooses the Tikhonov weights,
and `weights` solves the least-squares problems. The other modules serve these three.
"""
