"""Talking to the daemon. Standard library only."""
