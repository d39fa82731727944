"""The two ways from runs of Gillespie's algorithm (J. Phys. Chem. 81, 2340, 1977) to a sensitivity."""
