"""How people write bases, outcomes, inputs, the names of columns and the points of a sweep."""
