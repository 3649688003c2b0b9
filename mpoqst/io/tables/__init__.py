"""From rows of cells to data, whichever kind of file they came from. `layouts` is the way in."""
