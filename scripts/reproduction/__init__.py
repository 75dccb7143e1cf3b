"""The paper's tables and studies, run again. `scripts/reproduce.py` is the way in."""
