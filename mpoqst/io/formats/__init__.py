"""One module for each kind of file. Those that hold rows hand them to `tables`."""
