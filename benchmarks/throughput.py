"""Another name for `python -m jaxlat.benchmark`."""

from jaxlat.benchmark.throughput import main

if __name__ == "__main__":
    main()
