"""Sampling a steady state for reweighting."""
