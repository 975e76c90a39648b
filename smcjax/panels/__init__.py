"""Many independent series that share one model."""
