"""Sampling coupled pairs."""
