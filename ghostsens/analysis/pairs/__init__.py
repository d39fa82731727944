"""Coupled pairs: their design, sums and estimates. See docs/pairs.md."""
