"""The command `stats`: a table of g, noise, SNR and response over many results."""
