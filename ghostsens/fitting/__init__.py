"""Fitting a model to counts in single cells. See docs/fitting.md, and "Fitting" in docs/method.md."""
