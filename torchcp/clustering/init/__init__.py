"""Where the search starts, and with how many clusters."""
