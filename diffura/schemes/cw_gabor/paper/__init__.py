"""The paper's receivers: Algorithm 1 with its list decoder, and Algorithm 2."""
