"""Reading SBML documents into a Network.

`documents` gets a flat libSBML document out of a file, and `reader` makes a Network of its model.
"""
