"""What every method shares: models, data, laws, noise, status and results."""
