"""What a fitted model ``X_i ≈ B_i diag(a_i) Cᵀ`` shows about itself.

The search uses these modules to decide whether to try other starts, and the report uses them to
tell the user what to doubt. They take no step of the solver, and work mostly on the host.

==================  ==========================================================================
`checks`            The checks of a finished fit, each of which yields `Finding`s.
`evidence`          What those checks get to see.
`ending`            How a fit ended, in words.
`peaks`             Whether the profiles are peaks, so that advice may speak of chromatography.
`components`        A, B and C as unit columns on the host, and how to match two models.
`doubt`             Whether noise explains a fit's error, and other signs of a poor minimum.
`identifiability`   How far noise may have mixed the columns of C.
`places`            The best order of the components, if their constraints differ.
`presence`          Whether a component is really present where `Known` sets its scale.
`side_data`         The checks of a fit with side data.
`table_noise`       The noise of a table of side data, which sets its automatic weight.
==================  ==========================================================================
"""
