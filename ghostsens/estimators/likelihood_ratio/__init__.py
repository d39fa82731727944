"""The likelihood ratio method, which users know as reweighting (Warren and Allen, arXiv:1202.4704)."""
