"""Siemens raw data (.dat), VB and VD or later, mapped as siemens_to_ismrmrd maps them."""
