"""Whatever users pass, turned into what the solver takes, or into a clear error."""
