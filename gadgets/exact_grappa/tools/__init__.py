"""The tools that are built on the reconstruction, with one folder for each.

A tool does the work of a command such as `simulate`, `inspect`, `plan`, `verify` or `report`. The
command's options are in `cli/commands/`.
"""
