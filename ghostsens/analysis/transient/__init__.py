"""Reweighting at given times: its plan, sums, control variate and estimates."""
