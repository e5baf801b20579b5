"""Published methods for barrier options."""
