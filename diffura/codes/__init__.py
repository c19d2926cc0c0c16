"""Error-control codes. Nothing here knows a scheme."""
