"""The parts of the race that `race.py` runs."""
