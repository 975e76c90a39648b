"""Counter-based noise, and draws from it without rejection."""
