"""Compiling and running programs: their cache, progress, devices and memory."""
