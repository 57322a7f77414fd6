"""The noise covariance G = E[n n^H] between the coils, for one k-space sample.

G prewhitens the fit and the coil combination, and the maps are only as right as G is. It is found
after a volume is assembled and before the weights are fitted. Every source gives a `Noise`
(`noise.py`), which may include a `Correlation` along x (`correlation.py`).

    prescan.py      G from a noise measurement; `spikes.py` cleans the measurement first
    echoes.py       refuses a scan with signal that was given as a noise measurement
    short_prescan.py  says when the data give a better G than a short measurement does
    estimate.py     G without a measurement, by one of the next two
    background.py     from the x planes that hold no object
    mad.py            from the finest wavelet band of the coil images
    given.py        checks a G that the user gives
    check.py        compares a measured G with the noise in the imaging data

The receiver's filter makes the noise vary along x. `profile.py` smooths a measured spectrum of it,
`roll_off.py` reads it from the imaging data, and `margins.py` models it outside the image.
`line_samples.py` and `readout_band.py` choose the lines and the readout frequencies that the
estimates and checks look at.
"""
