"""Speed, memory and quality figures. `python -m benchmarks --help` lists them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))  # its references and helpers
