"""From a model to the exact noise of its image: maps, moments and correlations.

The symbols are those of docs/method/method.md. G = E[n n^H] is the coil covariance of one k-space
sample, and C = E[n n^T] its pseudo-covariance. S(r) and Q(r) are the same two matrices for the coil
images at the position r, and m(r) is the coil combination.
"""
