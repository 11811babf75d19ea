"""The paper's algorithms: the update of each mode, its choice of ρ, and its stopping tests.

`sweep.py` is Algorithm 5, the outer iteration. It updates mode 1 by `evolving.py` (Algorithm 2),
which projects by `projection.py` (Algorithm 1), and modes 2 and 0 by `subproblem.py` (Algorithms 3
and 4). All three use the loop in `admm.py`. The symbols are explained in `_solver/__init__.py`.
"""
