"""Sobol indices over ranges of the parameters. See docs/ranges.md, and "Sobol indices" in docs/method.md."""
