"""The commands of `exact-grappa`, with one module for each.

A module's name is the command's name, with "_" for "-". Its function `command` declares the
options, and that function's docstring is the command's help. To add a command, add such a module,
and name it in `TASKS` of `cli/help.py`.

The help of the whole program loads every module here. So a module imports NumPy, and whatever needs
it, only inside its functions.
"""
