"""From what the user passed to arrays."""
