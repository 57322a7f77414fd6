"""Replay many scans at once, each in a worker process.

`jobs.py` turns scans into jobs, and moves their results into place. The jobs run either on this
machine (`local_workers.py`) or on a Dask cluster (`dask_workers.py`).
"""
