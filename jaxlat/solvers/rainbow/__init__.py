"""Methods for options on two assets."""
