"""Arrays in, arrays out: sampling, weights, combination, reconstruction and noise propagation."""
