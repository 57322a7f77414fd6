"""Readers of raw scans: the first step on the path of a scan that comes from a file.

Whatever the format, a reader gives a `Scan`: an ISMRMRD header, and ISMRMRD acquisitions. So the
later steps know of no other format. Start at `open_scan` in scan_file.py, which picks the reader.
"""
