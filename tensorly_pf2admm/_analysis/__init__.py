"""What comes before and after a fit: simulation, choosing a model, metrics and plots."""
