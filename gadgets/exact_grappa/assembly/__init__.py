"""From acquisitions to volumes. Whatever form a scanner gave its lines, that form ends here.

`collection/` files each line under its volume, and says when a volume is finished. `assemble.py`
then turns the lines of one volume into a `Volume`, by the steps in `steps/` and `epi/`.
`assembler.py` does so for a whole scan, and has `multiband/` separate simultaneous slices.
"""
