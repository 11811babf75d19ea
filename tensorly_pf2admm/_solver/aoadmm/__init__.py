"""The paper's algorithms: the update of each mode, its choice of rho, and its stopping tests."""
