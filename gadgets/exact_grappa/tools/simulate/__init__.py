"""The simulator, which makes raw scans whose object and noise covariance are known.

`simulation.py` is the way in, and joins the other modules:

    protocol.py   the parameters of a scan, and the masks and slices that follow from them
    phantom.py    the object, the coil sensitivities and the noise correlation
    subject.py    the phantom as the coils see it, phase encoded
    sequence.py   the order of the lines, with their counters and flags
    epi.py        the readout of an echo train, with its phase errors
    header.py     the ISMRMRD header

`demo_picture.py` draws the result of `exact-grappa demo`.
"""
