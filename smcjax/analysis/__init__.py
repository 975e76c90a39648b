"""What a model is (linear, log-concave, finite, switching), and its reparameterisation."""
