"""Y = A X + noise with both factors unknown: BiG-AMP, edge BP, and blind separation."""
