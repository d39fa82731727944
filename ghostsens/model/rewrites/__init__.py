"""What engines do not know, rewritten as what they do. See "Rewritten networks" in docs/architecture.md."""
