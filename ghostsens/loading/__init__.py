"""From whatever holds a model to a network."""
