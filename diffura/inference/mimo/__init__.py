"""Several users at several antennas: soft detection of symbols, and channel estimates."""
