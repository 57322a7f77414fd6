"""The fit: from a volume, its ACS, its noise and the settings to a model. See `fit.py`."""
