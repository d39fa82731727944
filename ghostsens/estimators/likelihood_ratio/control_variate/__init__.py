"""A control variate from the generator of the process. See docs/control-variate.md."""
