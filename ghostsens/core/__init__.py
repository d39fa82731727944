"""What every layer may import: errors, limits, files, notes and settings."""
