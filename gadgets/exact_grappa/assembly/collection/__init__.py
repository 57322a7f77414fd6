"""File each line of a scan under its volume, and say when a volume is finished."""
