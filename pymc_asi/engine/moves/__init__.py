"""One file a move: its proposal, its memory, and what it learns in tuning."""
