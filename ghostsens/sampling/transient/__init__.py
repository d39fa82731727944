"""Sampling runs from the initial state for reweighting."""
