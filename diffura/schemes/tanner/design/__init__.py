"""The design of the transmitter's degree distribution, and the paper's analyses."""
