"""`exact-grappa plan`: rank the sampling patterns and kernels for one coil set and one object.

The modules, in the order of the work:

- `surveying` reads the first volume of an existing scan into a `survey.Survey`.
- `planning` leads the search, and makes the recommendation.
- `search` decides which protocols to try. Each becomes a `candidate.Candidate`.
- `trials` fits one candidate, on the x planes of the ACS that `plane_split` allows it.
- `held_out` measures that candidate's aliasing and blur on other planes.
- `output` and `picture` present the result. `order` lists the ways to sort its tables.
"""
