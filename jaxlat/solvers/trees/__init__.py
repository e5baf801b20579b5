"""The published trees: the textbook schemes, Breen's two, Rogers and Stapleton's, and Klassen's."""
