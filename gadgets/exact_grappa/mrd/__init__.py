"""ISMRMRD in and out. This layer turns acquisitions into clean volumes; no vendor passes it."""
