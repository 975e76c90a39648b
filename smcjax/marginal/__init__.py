"""The marginalised particle filter: sum out what is linear, and twist the rest."""
