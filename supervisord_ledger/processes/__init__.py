"""Processes and files, handled so that only the right ones are hit. Standard library only."""
