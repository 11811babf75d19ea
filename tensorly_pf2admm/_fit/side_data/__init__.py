"""What a fit does for `SideData` before and after the solver, which sees only a penalty.

The terms are those of `constraints/_side_data/__init__.py`. A *fused* fit has the tables, and the
fit of the slices *alone* does not. The files, in the order of a fit:

- `preparing.py` takes the tables' weights and a start from the fit of the slices alone.
- `renewing.py` converges the tables' own factors along with the model.
- `reporting.py` puts those factors in the user's terms, as the `SideDataFit` of `result.py`, and
  gathers the findings. `slips.py` has those on how a table was prepared.
- `new_rows.py` applies a fitted table to new slices.
"""
