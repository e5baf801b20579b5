"""Recombining lattices for one asset with flat parameters: one rollback, with schemes as data."""
