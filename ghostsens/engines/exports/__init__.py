"""Samples from time series that another program has written."""
