"""Which columns of a dictionary were sent: edge BP, covariance ML, pursuit, subset search."""
