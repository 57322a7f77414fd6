"""Give a counter to the images of a Siemens scan that no counter of ISMRMRD's tells apart.

Left alone, such images would be averaged into one. `rules.py` finds them among the lines of one
repetition, and `stream.py` holds those lines back until it has.
"""
