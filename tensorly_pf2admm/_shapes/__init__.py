"""The model of ``coupling="shape"``: one smooth shape for each component, moved and stretched."""
