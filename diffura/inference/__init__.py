"""Message passing, sparse recovery and clustering. Nothing here knows a scheme."""
