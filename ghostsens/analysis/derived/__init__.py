"""What users can ask for beside the sensitivities."""
