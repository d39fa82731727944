"""Reweighting on runs that are already there, where a live engine would plan and simulate.

A control variate is fitted on one half of the data and used on the other, each way round.
"""
