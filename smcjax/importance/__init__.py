"""Methods built on importance sampling."""
