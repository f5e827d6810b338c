"""One file a move. `table` lists those that the loop chooses among."""
