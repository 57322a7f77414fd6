"""The object leaves out air."""

import numpy as np

from exact_grappa.core.foreground import inside_object
from tests.support.dense import gaussian


def test_air_is_left_out_at_low_snr():
    body = np.arange(4000) < 1000
    image = abs(10 * body + gaussian(np.random.default_rng(0), 4000))
    assert inside_object(image)[~body].mean() > 0.3
    inside = inside_object(image, np.ones(4000))
    assert inside[body].all() and inside[~body].mean() < 0.02
