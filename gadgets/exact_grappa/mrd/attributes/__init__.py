"""What our images carry as attributes: the sampling mask, the mean response and the warnings."""
