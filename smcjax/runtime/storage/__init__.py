"""The file container, and descriptions of what a file was made for."""
