"""The mathematics of EPI: regridding of ramp samples, and the phase errors behind the ghost."""
