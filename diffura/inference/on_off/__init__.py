"""Soft detection of users who send codewords on on-off patterns."""
