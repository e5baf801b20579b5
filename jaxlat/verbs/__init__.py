"""The functions that join a contract, a model and a solver."""
