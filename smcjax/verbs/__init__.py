"""The verbs: check the input, choose the default method, call it."""
