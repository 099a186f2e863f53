import numpy as np
import pytest

import fastgnet as fg
from fastgnet import examples


def test_random_chains_are_seeded_and_stochastic():
    blocks = examples.random_mg1(3, 50, 0.95, mixing=0.01, seed=4)
    np.testing.assert_array_equal(blocks, examples.random_mg1(3, 50, 0.95, mixing=0.01, seed=4))
    np.testing.assert_allclose(blocks.sum((0, 2)), 1, rtol=1e-14)
    assert blocks[-1].sum() / blocks[1].sum() == pytest.approx(1e-12, rel=1e-12, abs=0)
    assert not np.array_equal(examples.random_qbd(3, seed=1), examples.random_qbd(3, seed=2))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: examples.qbd_two_phase(0.6), "p"),
        (lambda: examples.qbd_teletraffic(10), "sources"),
        (lambda: examples.qbd_teletraffic(load=-1), "load"),
        (lambda: examples.qbd_uniform(1), "k"),
        (lambda: examples.qbd_random_environment(np.nan), "scale"),
        (lambda: examples.random_qbd(2, "0"), "drift"),
        (lambda: examples.random_mg1(2, 4, 1.5), "load"),
        (lambda: examples.random_mg1(2, 9, mixing=2), "mixing"),
    ],
)
def test_bad_parameters(call, name):
    with pytest.raises(fg.InvalidModelError, match=f"^{name} = "):
        call()
