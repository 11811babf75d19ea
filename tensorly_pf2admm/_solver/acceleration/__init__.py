"""What we add to the paper's iteration so that it takes fewer steps. None of it moves a minimum.

Within each step, `balance.py` moves scale between the modes, and `momentum.py` extrapolates.
Between steps, a *correction* moves all modes at once. `corrector.py` decides when, `correction.py`
makes the trials, `subspace.py` shrinks the problem for them, and `gauss_newton.py` computes each
trial.
"""
