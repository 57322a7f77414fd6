"""The hosts, which run the gadgets of a chain. A gadget does not know which host runs it.

- `chain.py` reads a chain's XML, and `registry.py` lists the gadgets that it may name.
- `runner.py` runs a chain in this process, and `replay.py` does so from one file to another.
- `batch/` replays many files, `network/` serves scanners, and `gadgetron/` runs under a Gadgetron.
"""
