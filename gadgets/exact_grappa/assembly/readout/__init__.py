"""The readout: where the samples of a line lie along kx, and their transform to x."""
