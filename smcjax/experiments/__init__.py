"""Many runs at once: replicates, profiles and comparisons, on all the hardware there is."""
