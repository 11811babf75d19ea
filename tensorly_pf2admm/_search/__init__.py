"""Where to start, and which run to keep.

The objective has local minima, which the paper meets by converging several random starts. The
search spends further starts only on a fit that is in doubt, and drops each as soon as it falls
behind.

`search.py` has the loop, and `strategy.py` lists the *proposers* of starts that it asks, which are
in `proposers.py` and `peaks.py`. `race.py` compares the runs. `starts.py` turns guesses at C into
runs, and `whitened_core.py` makes the best of those guesses. `warm.py` starts from a given model.
The symbols and shapes are those of `_solver/__init__.py`.
"""
