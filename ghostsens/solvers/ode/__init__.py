"""The rate equations, and the one driver of all differential equations."""
