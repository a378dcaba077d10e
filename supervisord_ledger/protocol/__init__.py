"""What clients and the daemon must agree on. Standard library only."""
