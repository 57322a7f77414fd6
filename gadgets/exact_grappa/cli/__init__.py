"""The command line, which is the top layer of the package.

`main.py` finds the commands in `commands/` and runs one. The other modules hold what several
commands share. Nothing here imports NumPy until a command runs, so that the help appears at once.
"""
