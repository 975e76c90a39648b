"""One walk of a traced program (a jaxpr), and the analyses and rewrites that are built on it."""
