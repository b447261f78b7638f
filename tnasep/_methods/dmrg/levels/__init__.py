"""Levels of rings and segments, from right and left vectors that are swept separately."""
