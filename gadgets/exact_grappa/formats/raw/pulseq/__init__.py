"""Give the lines of a Pulseq scan their places, from the sequence's .seq file.

A Pulseq scan holds little more than its readouts in the order of time. The steps are:

    seq_file.py       checks the file, and has pypulseq parse it
    readouts.py       plays its blocks, made of the events of events.py, and lists the readouts
    layout.py         works out what each readout is, with the help of:
      trajectory.py     the readout's axis, or the refusal of k-space that is not Cartesian
      navigators.py     the lines of an echo train that have no phase encoding
      along_readout.py  the direction, the centre and any ramp sampling of each line
      lattice.py        the lines' places along the phase-encoding axes
      counters.py       their slice, echo and repetition, and a separate ACS
      receiver_phase.py RF spoiling that the receiver did not follow
    header.py         writes the matrix and the field of view into the scan's header
    matching.py       pairs the readouts with the scan's lines, and rewrites their headers
    signal_check.py   checks that the signal bears the sequence out

The result is an ordinary ISMRMRD scan. Start at `with_sequence` in scan.py.
"""
