"""Answers without sampling: finite state projection, moment equations and mean field."""
