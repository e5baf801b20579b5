"""Independent references, seeded samples and helpers that the tests share."""

from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
