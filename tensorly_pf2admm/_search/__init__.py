"""Where to start, and which run to keep."""
