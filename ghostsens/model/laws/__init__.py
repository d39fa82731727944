"""From rate laws as they are written to the propensities of channels."""
