"""The steps that turn the collected lines of a volume into a `Volume`; `assemble.py` lists them."""
