"""Closed forms for one asset."""
