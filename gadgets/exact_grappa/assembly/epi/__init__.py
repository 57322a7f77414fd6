"""EPI: the timing of the readout, which navigators serve which lines, and ghost correction."""
