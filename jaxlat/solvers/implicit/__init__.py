"""Implicit finite differences for local vol, whose steps need not shrink where the vol is high."""
