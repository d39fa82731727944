"""Finite differences over coupled pairs of runs (Anderson, SIAM J. Numer. Anal. 50, 2237, 2012)."""
