"""From a sampling mask and calibration lines to GRAPPA weights."""
