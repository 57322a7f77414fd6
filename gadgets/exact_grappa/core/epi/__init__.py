"""The mathematics of echo-planar imaging (EPI), which is needed while a volume is assembled.

`ramps.py` regrids lines that were sampled on the ramps of the readout gradient. `ghost.py` finds
the phase errors that cause the Nyquist ghost, and `ghost_from_lines.py` does so without navigators.
After both steps, EPI lines are like any other lines.
"""
