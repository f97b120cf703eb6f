"""Controllers, which decide for each path whether a step is taken whole or split in two."""
