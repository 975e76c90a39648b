"""Efficient importance sampling, and the filters of DeJong et al. (2009)."""
