"""The laws that smcjax offers beside NumPyro's."""
