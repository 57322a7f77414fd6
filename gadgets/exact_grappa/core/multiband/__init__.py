"""The mathematics of simultaneous multi-slice, which is needed before the slices are separated.

A multiband scan excites a *group* of slices together, so each acquired line is *collapsed*: it is
the sum of the lines of all the group's *members*. *CAIPI blips* give each member a phase that
changes from line to line, which shifts the members against each other along y. Each slice also has
a *reference*: central lines that were acquired for that slice alone.

Headers often leave the groups and the shift unstated or ambiguous, so the data must confirm them:

    slice_group.py            `Blips` and `SliceGroup`, which the split-slice GRAPPA fit takes
    blip_origin.py            the phase that the blips give to all the members alike
    stated_shift.py           what a header or a setting says of the shift
    slice_match.py            how well a sum of references explains the collapsed lines
    coil_match.py             how well their coil sensitivities do, whatever the contrast
    group_search.py           the groups and the blips that explain them best
    group_check.py            what speaks against those groups
    principal_components.py   channels that were mixed differently in each slice
    confirmation.py           which of the two matches decides, and what the user is told
    slice_grouping.py         the entry point
"""
