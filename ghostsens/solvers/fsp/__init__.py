"""The master equation, by finite state projection (Munsky and Khammash, J. Chem. Phys. 124, 044104, 2006)."""
