"""Reweighting in a steady state: its plan, sums, lags, control variate and estimates."""
