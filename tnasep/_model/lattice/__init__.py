"""Configurations as words with a letter for each site, and large sets of such words."""
