"""Reading observations and writing results. Nothing here knows of models or filters."""
