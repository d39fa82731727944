"""The COPASI engine."""
