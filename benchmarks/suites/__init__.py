"""One module for each suite. Each has `run(settings)`, which yields `Result`s."""
