"""Ghost models: writing them, and reading their layout back."""
