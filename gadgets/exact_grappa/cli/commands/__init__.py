"""One module for each command, with a function `command`. Heavy imports wait until it runs."""
