"""Users' tables of rates and genes."""
