"""Commands to offer for a model that cannot be run as it stands."""
