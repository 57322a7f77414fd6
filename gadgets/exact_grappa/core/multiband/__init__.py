"""The mathematics of simultaneous multi-slice: CAIPI blips, and which slices belong together."""
