import itertools
import math

import pytest
import torch

from diffura.codes import ReedSolomon


@pytest.mark.parametrize(("n", "k"), [(6, 2), (5, 3), (7, 3), (7, 5)])
def test_the_order_of_equation_14_is_exact(n, k):
    """The code is linear, so the fewest others that cover a word are those that cover zero."""
    others = ReedSolomon(n, k, 3).complete(torch.cartesian_prod(*[torch.arange(8)] * k))[1:]
    overlaps = set(((others == 0).long() << torch.arange(n)).sum(1).tolist())
    covered = {0}
    for words in itertools.count(1):
        covered = {each | overlap for each in covered for overlap in overlaps}
        if 2**n - 1 in covered:
            assert words - 1 == math.ceil(n / (k - 1)) - 1
            return
