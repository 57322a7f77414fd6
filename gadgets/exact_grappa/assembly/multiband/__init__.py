"""Simultaneous multi-slice: single-band references, and the slices of collapsed volumes."""
