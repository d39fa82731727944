"""A result, and its tables, texts and files. No statistics are worked out here."""
