"""Fillers are reused while their links live, and go with them."""

import weakref
from dataclasses import replace

import numpy as np

import exact_grappa
from exact_grappa.core.grappa.filler import channel_filler_for, filler_for
from exact_grappa.tools.simulate.simulation import Simulation

SCAN = Simulation((16, 32, 1), 4, "2x1", (12, 1))


def fitted():
    return exact_grappa.fit(SCAN.kspace(), SCAN.mask, covariance=np.eye(4))


def test_models_with_the_same_links_and_combination_share_a_filler():
    model = fitted()
    filler = channel_filler_for(model)
    assert channel_filler_for(replace(model, covariance=2 * model.covariance)) is filler
    assert channel_filler_for(replace(model, combination=replace(model.combination))) is not filler


def test_the_fillers_go_with_the_links():
    fit = fitted()
    model = replace(fit, links=replace(fit.links))
    exact_grappa.apply(model, SCAN.kspace())
    plain = weakref.ref(filler_for(model.grid, model.links))
    projected = weakref.ref(channel_filler_for(model))
    assert plain() is not None and projected() is not None
    del model
    assert plain() is None and projected() is None
