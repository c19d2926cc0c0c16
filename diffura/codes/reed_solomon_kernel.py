"""`ReedSolomon.encode`, fused: on a few words, a dozen tensor operations cost more than they do."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import kernel


@kernel
def encode(bits: Any, generator: Any, log: Any, exp: Any) -> Any:
    """Bits [words, dimension, symbol bits] -> codewords [words, length], by a field's tables."""
    words = np.zeros((len(bits), generator.shape[1]), np.int64)
    for word in range(len(bits)):
        for i in range(len(generator)):
            symbol = 0
            for bit in bits[word, i]:
                symbol = 2 * symbol + (bit != 0)
            for j in range(generator.shape[1]):
                words[word, j] ^= exp[log[symbol] + log[generator[i, j]]]
    return words
