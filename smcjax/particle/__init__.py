"""The particle loop, resampling, the classic filters and the particle smoothers."""
