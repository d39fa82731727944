"""Ghost models, whose added species count the firings of reactions and integrate their propensities.

`writer` makes one for the user to run elsewhere, and `layout` reads it back. `driven` makes the one that
the live engine steps through.
"""
