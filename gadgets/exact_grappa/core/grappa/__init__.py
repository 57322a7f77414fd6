"""GRAPPA (Griswold et al., MRM 47:1202): the fit of the weights, the model, and its image."""
