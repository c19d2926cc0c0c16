"""Training a link's constants with Lightning. `task=train` and `diffura.run` drive it."""
