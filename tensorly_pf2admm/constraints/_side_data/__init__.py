"""A table that shares the factor of mode 0 or 2, turned into a penalty on that factor.

The files, in the order in which a table passes through them:

- `constraint.py` has `SideData`, which is what the user passes.
- `reading.py` opens the table, and matches its rows to the data's slices or columns.
- `model.py` fits the table's own factors to a given shared factor.
- `penalty.py` makes a penalty and a prox of that fit, which is all that the solver sees.

These files and `_fit/side_data/` use the same terms:

- The *shared factor* F is A on mode 0 and C on mode 2, or the columns of it that the table shares.
  In shapes, ``rows`` is the number of its rows, and ``shared`` that of those columns.
- The table's axes after the first are its *own axes*. They are unfolded into ``P`` columns.
- The *extra scores* E are those of the `extra_rank` components that the slices lack. The *scores*
  are ``[F, E]``, and ``components`` is their number.
- The *own factors* are E and a factor for each own axis, which for a matrix is V. The *loadings*
  are V, or the Khatri-Rao product of the factors of a three-way table.
- A *free matrix* is a table with two axes and no constraint on V.
- A table *has a say* if its penalty depends on F, which takes a weight and enough rows.
"""
