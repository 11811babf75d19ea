"""The shape model, ``b_ir(t) = f_r((t − s_ir) / w_ir)``: each component r has one shape f_r, which
each slice i shifts by ``s_ir`` and stretches by ``w_ir``.

Read `model.py` for the splines, `start.py` and `new_slices.py` for where a fit starts, `fitting.py`
for its iteration and its stopping test, and `equations.py` for the step within an iteration.
"""
