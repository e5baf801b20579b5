"""Run the throughput benchmark."""

from jaxlat.benchmark.throughput import main

if __name__ == "__main__":
    main()
