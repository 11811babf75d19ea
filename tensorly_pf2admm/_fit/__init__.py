"""One fit: set it up, run it, report on it, and wrap the result. Begin with `stages.py`."""
