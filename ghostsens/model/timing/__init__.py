"""Steps in time and SBML events: when they come, and what they do."""
