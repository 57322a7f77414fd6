"""The mathematics of simultaneous multi-slice, which is needed before the slices are separated.

A multiband scan excites a *group* of slices together, so each acquired line is *collapsed*: it is
the sum of the lines of all the group's *members*. *CAIPI blips* give each member a phase that
changes from line to line, which shifts the members against each other along y. Each slice also has
a *reference*: central lines that were acquired for that slice alone.

Headers often leave the groups and the shift unstated or ambiguous, so the data must confirm them:

    slice_group.py      `Blips` and `SliceGroup`, which the split-slice GRAPPA fit takes
    slice_match.py      how well a sum of references explains the collapsed lines
    group_search.py     the groups that explain them best, and the checks of those groups
    slice_grouping.py   the entry point, which also weighs the stated shift against the data
"""
