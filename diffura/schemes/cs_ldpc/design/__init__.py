"""The design of the transmitter, and the analyses of the scheme."""
