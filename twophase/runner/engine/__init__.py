"""Takes a run through its stages: loads, calls, checks and commits each."""
