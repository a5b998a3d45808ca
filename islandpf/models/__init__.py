"""The language that users write models in, and what the filters may ask of a model."""
