"""The rate equations and the linear noise approximation, with their sensitivities. See docs/method.md."""
