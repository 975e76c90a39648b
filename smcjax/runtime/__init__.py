"""Noise, CPU kernels, traced programs, devices, memory and stored files."""
