"""Siemens raw data (.dat), mapped to ISMRMRD as the converter siemens_to_ismrmrd maps them.

VB, VD and XA are generations of the scanner's software. The file's layout changed once, with VD.
Start at `read_dat` in scan.py.
"""
