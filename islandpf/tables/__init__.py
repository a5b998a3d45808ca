"""Reading observations, writing results, and plots. Nothing here knows of models or filters."""
