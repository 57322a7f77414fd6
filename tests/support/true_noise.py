"""The noise that an image really has, when its chain was given a wrong covariance."""

from dataclasses import replace

import numpy as np

import exact_grappa as eg
from exact_grappa.calibration.context import Context
from exact_grappa.core.foreground import inside_object
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.mrd.header import parse_header

from .scans import noise_like


def stated_over_true(xml, acquisitions, covariance, **settings):
    """Return the first volume's noise map and g, each over its value under the true covariance.

    The weights and the combination stay the same, since they define the image that was sent.
    """
    context = Context(parse_header(xml), settings)
    volume = next(calibrate(acquisitions, context))
    model = volume.model
    if model.compression is not None:
        covariance = model.compression @ covariance @ model.compression.conj().T
    truth = replace(model, covariance=covariance, profile=None, prescan_size=None)
    stated, true = exact_maps(model, volume.lines), exact_maps(truth, volume.lines)
    return stated.noise / true.noise, stated.gfactor / true.gfactor


def added_in_repetitions(scan, count, **settings):
    """Return what refitting adds to a simulated magnitude's noise, inside and outside the object.

    Each repetition is the noise-free scan with new noise, and is fitted on its own. The baseline is
    the same models on other repetitions.
    """
    rng, known = np.random.default_rng(scan.seed), {"covariance": scan.covariance, **settings}
    clean = scan.kspace()

    def repetition():
        return clean + noise_like(clean.shape, scan.covariance, rng)

    own, fixed = [], 0
    for _ in range(count):
        model = eg.fit(kspace := repetition(), scan.mask, calibration=scan.acs, **known)
        own.append(abs(eg.apply(model, kspace)))
        first, second = (abs(eg.apply(model, repetition())) for _ in range(2))
        fixed += (first - second) ** 2 / 2 / count
    noise = eg.noise_maps(model, kspace).noise
    inside = inside_object(abs(eg.apply(model, repetition())), noise)
    variances = np.array([np.var(own, axis=0, ddof=1), fixed]) / noise**2
    sums = (variances[:, where].sum(axis=1) for where in (inside, ~inside))
    return [np.sqrt(varying / baseline) - 1 for varying, baseline in sums]
