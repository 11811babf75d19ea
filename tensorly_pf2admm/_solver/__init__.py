"""AO-ADMM for PARAFAC2: a pure step from state to state, and the loops that drive it."""
