"""Options that depend on two sources of noise."""
