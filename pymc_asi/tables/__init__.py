"""Users' tables and columns, read and aligned."""
