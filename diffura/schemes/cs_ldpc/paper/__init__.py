"""The receiver of Li et al., with its collision protocol and its feedback link."""
