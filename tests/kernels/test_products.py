import numpy as np
import pytest

from diffura.kernels.products import DOTS, STRIP, multiply, multiply_transposed
from diffura.kernels.vectors import LANES


def matrices(*shapes):
    source = np.random.default_rng(0)
    return [source.standard_normal(shape, np.float32) for shape in shapes]


@pytest.mark.parametrize("flip", [False, True])
def test_products_equal_numpys_at_every_height_of_tile(flip):
    for rows in range(1, 18):
        left, right, out = matrices((3, rows, 9), (2, 7, 2 * STRIP), (4, rows, 2 * STRIP))
        expected = left[[0, 1, 2, 2], :, :5].astype(float) @ right[[0, 1, 1, 1], :5]
        multiply(left.swapaxes(1, 2).copy() if flip else left, right, out, 5, flip)
        np.testing.assert_allclose(out, expected, atol=1e-5)


def test_transposed_products_equal_numpys_and_leave_the_padding():
    for rows in range(1, 10):
        left, right, out = matrices((2, rows, 3 * LANES), (3, 2 * DOTS, 3 * LANES), (2, rows, 11))
        expected = out.copy()
        expected[:, :, : 2 * DOTS] = left.astype(float) @ right[:2].swapaxes(1, 2)
        multiply_transposed(left, right, out)
        np.testing.assert_allclose(out, expected, atol=2e-5)
