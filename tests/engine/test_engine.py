"""Our own exp."""

import numba
import numpy as np

from skaggregate._engine.vector import UNDERFLOW, exponentiate


def test_exp_is_within_its_error_bound():
    rng = np.random.default_rng(0)
    seams = (np.arange(1000) + 0.5) * np.log(2)  # where the reduced argument is largest
    z = np.concatenate([rng.uniform(0, UNDERFLOW, 10**5), 10 ** rng.uniform(-20, 1, 10**5), seams])
    z = np.append(z, [0, UNDERFLOW, 1e300, np.inf])
    out = np.empty_like(z)
    # Compiled inside a loop with fast-math flags, as the rules use it.
    numba.njit(lambda *args: exponentiate(*args))(z, np.ones_like(z), 1.0, out)
    assert np.abs(out[:-4] / np.exp(-z[:-4]) - 1).max() < 1.5e-15
    assert out[-4:].tolist() == [1, 0, 0, 0]
