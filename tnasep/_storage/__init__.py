"""Files of results, and checkpoints."""
