"""Answers without sampling: rate equations, moment equations and the finite state projection."""
