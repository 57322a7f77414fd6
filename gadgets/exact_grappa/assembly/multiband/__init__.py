"""Simultaneous multi-slice (multiband) scans.

Several slices are excited together, so each line holds their sum: it is collapsed. Before the
collapsed lines, each slice is acquired alone. Those single-band references calibrate the
separation.
"""
