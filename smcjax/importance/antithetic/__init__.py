"""The antithetic importance sampling filter of Tanizaki (1999)."""
