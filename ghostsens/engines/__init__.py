"""Sources of Samples: COPASI, the native kernels and exported files."""
