"""A table that shares the factor of mode 0 or 2, as a penalty on that factor.

`constraint.py` has what the user passes, and `reading.py` how its rows find the data's. `model.py`
fits the table's own factors to a given shared one, and `penalty.py` makes a prox of that, which is
all that the solver sees.
"""
