"""From volumes to models. A model holds the GRAPPA weights, the coil combination and the noise.

`scan_path.py` leads a scan through all its stages. For each assembled volume, `choice.py` picks the
ACS (`acs_choice.py`) and the noise (`noise/`), and `fit/` makes the model from them.
"""
