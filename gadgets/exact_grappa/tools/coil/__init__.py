"""`exact-grappa coil`: judge a receive coil by a fully sampled scan.

The modules, in the order of the work:

- `patterns` parses the patterns that are asked for.
- `reading` takes the first volume of each slice from the scan.
- `judging` leads the work, and returns a `verdict.Verdict`.
- `coil_volume` fits one volume, and gives its SENSE and GRAPPA maps. It uses `sensitivities`, and
  `plane` to accelerate a 2D slice along its readout.
- `outline` finds the object, and `region` the voxels that the figures cover.
- `channels` measures each channel's noise, and finds the dead ones.
- `picture`, `page` and `table` present the verdict.
"""
