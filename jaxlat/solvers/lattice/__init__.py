"""The lattices that `Auto` uses on one asset."""
