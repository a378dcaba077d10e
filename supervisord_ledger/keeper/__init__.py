"""`run`: a front and a keeper around one command. Standard library only, and quick to import."""
