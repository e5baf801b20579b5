"""Count what a program would do on a GPU, by compiling it for one that need not be there."""
