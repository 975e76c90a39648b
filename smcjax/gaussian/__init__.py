"""The Kalman family, and Gaussian approximations of the smoothing law (Laplace, NAIS)."""
