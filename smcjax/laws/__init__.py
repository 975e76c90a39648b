"""The adapter to NumPyro: densities, draws and moments of any law, and data matched to laws."""
