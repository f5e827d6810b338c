"""The compiled path for a hand-written regression."""
