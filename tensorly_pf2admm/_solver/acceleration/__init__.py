"""What we add to the paper's iteration so that it takes fewer steps."""
