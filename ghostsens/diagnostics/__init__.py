"""The rows of an answer: the ledger of each error, and what can put a row in doubt."""
