"""Which noise covariance a volume gets: that of a prescan, or an estimate from its own data."""
