"""The one reading of laws. No other part of the library looks at NumPyro's classes."""
