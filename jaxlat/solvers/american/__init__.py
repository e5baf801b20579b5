"""The published methods for American calls and puts."""
