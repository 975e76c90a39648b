"""The fast forms of the Kalman filter, which work on the matrices of a linear Gaussian model."""
