"""Small matrices, weighted points, and operations that compile to fast CPU kernels."""
