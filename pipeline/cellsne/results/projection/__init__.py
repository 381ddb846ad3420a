"""New cells on a finished run's map."""
