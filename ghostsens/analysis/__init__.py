"""Samples to estimates with errors. Knows no file and no simulator."""
