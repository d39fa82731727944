"""The linear noise approximation (van Kampen, Stochastic Processes in Physics and Chemistry, chapter X)."""
