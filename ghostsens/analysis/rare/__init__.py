"""What a run is too short to see, and what that could add to an estimate."""
