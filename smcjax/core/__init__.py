"""The protocol: models, parameters, methods, statuses and results."""
