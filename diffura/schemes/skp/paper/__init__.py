"""The paper's receiver, Algorithm 2."""
