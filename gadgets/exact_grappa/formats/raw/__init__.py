"""Readers of raw scans. Whatever the format, each gives an ISMRMRD header and acquisitions."""
