"""The functions behind the package's public names, for Python callers.

`fitting`, `arrays`, `noise_statistics` and `models` work on NumPy arrays and models. `scans` and
`results` start from files. The other modules check a caller's arguments, and convert them to what
the layers below take.
"""
