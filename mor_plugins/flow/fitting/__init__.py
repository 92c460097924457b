"""S-parameter data: fit a model to most of its points, and judge the written text on all."""
