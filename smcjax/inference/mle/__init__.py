"""Maximum likelihood: `fit` and its optimisers."""
