"""Methods for options that depend on the spot's path: Asians and lookbacks."""
