"""`exact-grappa verify`: check a scan's exact maps against the noise that is seen.

`examined_volume` reads and fits the volume. Three checks can then be made:

- `replica_check` compares its maps with pseudo-replicas, which `replicas` makes.
- `repetitions` compares them with the scan's own repetitions.
- `recalibration` measures the noise that the fit itself adds, which the maps leave out.

`agreement` holds the statistical tests of the first two.
"""
