"""Payment cost minimisation. `choose.py` is the way in, and `methods.py` picks the search."""
