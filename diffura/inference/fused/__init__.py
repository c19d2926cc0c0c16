"""The numba twins of the algorithms in the folders beside this one, which define them."""
