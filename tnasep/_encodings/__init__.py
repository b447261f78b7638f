"""Configurations as words, and moves as operators on them."""
