"""Renewing the reference results and their pictures, in a checkout: `python -m gallery`."""
