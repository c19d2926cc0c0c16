"""When a fused CPU kernel stands in for the torch path. The compiler is in `kernels.compiler`."""

from diffura.kernels.switch import flush_denormals, is_stock, plain_torch, use_kernels

__all__ = ["flush_denormals", "is_stock", "plain_torch", "use_kernels"]
