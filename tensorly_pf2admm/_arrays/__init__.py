"""Padding, small algebra, and checks of single arguments."""
