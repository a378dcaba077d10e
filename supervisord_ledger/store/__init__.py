"""What outlives the daemon: one SQLite file."""
