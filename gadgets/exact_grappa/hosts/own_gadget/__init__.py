"""A user's own gadget in `replay` and `serve`: a Python function written for gadgetron-python.

`process.py` starts a process for each scan and exchanges messages with it. `launcher.py` is the
program that runs in that process.
"""
