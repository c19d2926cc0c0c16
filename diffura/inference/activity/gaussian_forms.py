"""Two ways to hold the covariance of a complex vector, with the same operations."""

import torch
from torch import Tensor


class DiagonalCovariance:
    """Variances only: real [..., size]."""

    @staticmethod
    def identity(like: Tensor) -> Tensor:
        """The unit covariance of vectors such as `like`, complex [..., size]."""
        return like.real.new_ones(like.shape[-1])

    @staticmethod
    def outer(vector: Tensor) -> Tensor:
        """x xᴴ."""
        return (vector * vector.conj()).real

    @staticmethod
    def scale(factor: Tensor, covariance: Tensor) -> Tensor:
        """Multiply by real numbers [...]."""
        return factor[..., None] * covariance

    @staticmethod
    def floor(covariance: Tensor, least: Tensor) -> Tensor:
        """Undo rounding that took a covariance below `least` times the identity."""
        return torch.maximum(covariance, least)

    @staticmethod
    def invert(covariance: Tensor) -> Tensor:
        """The inverse."""
        return covariance.reciprocal()

    @staticmethod
    def times(covariance: Tensor, vector: Tensor) -> Tensor:
        """Σ x."""
        return covariance * vector

    @staticmethod
    def diagonal(covariance: Tensor) -> Tensor:
        """The variances, real [..., size]."""
        return covariance

    @classmethod
    def log_density(cls, vector: Tensor, covariance: Tensor) -> Tensor:
        """log CN(x; 0, Σ) without its constant, [...]."""
        return -(covariance.log() + cls.outer(vector) / covariance).sum(-1)


class FullCovariance:
    """Hermitian matrices: complex [..., size, size]."""

    @staticmethod
    def identity(like: Tensor) -> Tensor:
        """The unit covariance of vectors such as `like`, complex [..., size]."""
        return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)

    @staticmethod
    def outer(vector: Tensor) -> Tensor:
        """x xᴴ."""
        return vector[..., :, None] * vector[..., None, :].conj()

    @staticmethod
    def scale(factor: Tensor, covariance: Tensor) -> Tensor:
        """Multiply by real numbers [...]."""
        return factor[..., None, None] * covariance

    @classmethod
    def floor(cls, covariance: Tensor, least: Tensor) -> Tensor:
        """Load the diagonal by the size of the rounding errors, to stay positive definite."""
        trace = cls.diagonal(covariance).abs().sum(-1, keepdim=True) + least
        loading = 4 * torch.finfo(trace.dtype).eps * trace
        return covariance + torch.diag_embed(loading.expand(covariance.shape[:-1]))

    @staticmethod
    def invert(covariance: Tensor) -> Tensor:
        """The inverse, by way of the Cholesky factor, so that it is positive definite too."""
        factor = torch.linalg.cholesky_ex(covariance).L
        unit = FullCovariance.identity(covariance)
        root = torch.linalg.solve_triangular(factor, unit, upper=False)
        return root.mH @ root

    @staticmethod
    def times(covariance: Tensor, vector: Tensor) -> Tensor:
        """Σ x."""
        return (covariance * vector[..., None, :]).sum(-1)

    @staticmethod
    def diagonal(covariance: Tensor) -> Tensor:
        """The variances, real [..., size]."""
        return covariance.diagonal(dim1=-2, dim2=-1).real

    @classmethod
    def log_density(cls, vector: Tensor, covariance: Tensor) -> Tensor:
        """log CN(x; 0, Σ) without its constant, [...]."""
        factor = torch.linalg.cholesky_ex(covariance).L
        white = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]
        return -(2 * cls.diagonal(factor).log() + (white * white.conj()).real).sum(-1)
