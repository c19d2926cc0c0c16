"""The `diffura` command, run from a checkout: `python train/run.py scheme=skp`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from diffura.cli import main

if __name__ == "__main__":
    main()
