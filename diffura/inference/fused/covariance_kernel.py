"""`covariance.descend` as one loop over planes of real and imaginary parts."""

import numpy as np

from diffura.kernels.compiler import f32, inline, kernel


@inline
def _dot(matrix: np.ndarray, row: int, real: np.ndarray, imaginary: np.ndarray) -> tuple:
    """One row of `matrix` [2, rows, n] times a complex vector."""
    left_real, left_imaginary = matrix[0, row], matrix[1, row]
    sum_real, sum_imaginary = f32(0), f32(0)
    for i in range(len(real)):
        sum_real += left_real[i] * real[i] - left_imaginary[i] * imaginary[i]
        sum_imaginary += left_real[i] * imaginary[i] + left_imaginary[i] * real[i]
    return sum_real, sum_imaginary


@kernel
def descend_in_place(
    energies: np.ndarray, sweeps: int, columns: np.ndarray, precision: np.ndarray, root: np.ndarray
) -> None:
    """Update `energies` [n] and `precision` [2, rows, rows].

    `columns` is [2, n, rows] and `root`, already conjugate-transposed, [2, antennas, rows].
    """
    rows = precision.shape[1]
    real, imaginary = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for _ in range(sweeps):
        for index in range(len(energies)):
            column_real, column_imaginary = columns[0, index], columns[1, index]
            if not (column_real.any() or column_imaginary.any()):  # padding
                continue
            expected, observed = f32(0), f32(0)
            for row in range(rows):
                real[row], imaginary[row] = _dot(precision, row, column_real, column_imaginary)
                expected += column_real[row] * real[row] + column_imaginary[row] * imaginary[row]
            for antenna in range(root.shape[1]):
                match_real, match_imaginary = _dot(root, antenna, real, imaginary)
                observed += match_real * match_real + match_imaginary * match_imaginary
            step = max((observed - expected) / (expected * expected), -energies[index])
            if step == 0:
                continue
            energies[index] += step
            weight = step / max(f32(1) + step * expected, f32(1e-6))
            for row in range(rows):
                left_real, left_imaginary = weight * real[row], weight * imaginary[row]
                out_real, out_imaginary = precision[0, row], precision[1, row]
                for i in range(rows):
                    out_real[i] -= left_real * real[i] + left_imaginary * imaginary[i]
                    out_imaginary[i] -= left_imaginary * real[i] - left_real * imaginary[i]
