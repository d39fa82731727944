"""A question about a network, with its names resolved to expressions."""
