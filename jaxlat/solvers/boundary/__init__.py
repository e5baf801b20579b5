"""American calls and puts from the integral equation of their exercise boundary."""
