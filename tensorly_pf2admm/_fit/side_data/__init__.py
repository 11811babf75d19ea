"""What a fit does for `SideData` around the solver, which sees only a penalty.

`preparing.py` fits the slices alone, and takes the tables' weights and a start from that.
`renewing.py` converges the tables' own factors along with the model. `result.py` puts them in the
user's terms, and `new_rows.py` holds them for new slices.
"""
