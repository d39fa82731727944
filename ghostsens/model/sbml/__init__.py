"""Reading SBML documents into a Network."""
