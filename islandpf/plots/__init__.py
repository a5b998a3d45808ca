"""Drawing, which needs matplotlib. Nothing here knows of models or filters."""
