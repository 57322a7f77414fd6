"""The paper behind this package: its algorithm as written, and its experiments.

The paper is Rabanillo-Viloria et al., "Computation of exact g-factor maps in 3D GRAPPA
reconstructions" (arXiv 1803.03103). No reconstruction of a scan uses this folder.

`algorithm` follows the paper step by step, as a check on the faster form that the package uses.
The other modules serve `exact-grappa experiments`. `experiments` runs them, on the phantom or on
the data that `full_kspace` reads. It compares the exact maps with those of `monte_carlo` and of
`image_space`. `results` and `pictures` write the outcome.
"""
