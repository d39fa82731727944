"""What a model means: SBML to an immutable Network, and every refusal of one."""
