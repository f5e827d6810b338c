"""From what users pass to checked arrays and names. Every input error is raised here."""
