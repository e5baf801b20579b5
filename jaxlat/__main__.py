"""`python -m jaxlat` is the `jaxlat` command."""

from jaxlat.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
