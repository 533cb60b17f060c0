"""What the user knows, and how far it can be trusted."""
