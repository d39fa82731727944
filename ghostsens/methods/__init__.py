"""The ways to answer a study."""
