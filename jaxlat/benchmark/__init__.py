"""`python -m jaxlat.benchmark`, which measures this machine. Its modules are not part of the interface."""
