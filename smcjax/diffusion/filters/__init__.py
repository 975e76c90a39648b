"""The particle filters for diffusions (Fearnhead, Papaspiliopoulos and Roberts, 2008)."""
