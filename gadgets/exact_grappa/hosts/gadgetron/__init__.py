"""Run the gadgets under a real Gadgetron, each in a process of its own.

`gadgets.py` talks to Gadgetron, and `carrier.py` packs what passes from `calibrate` to the next
gadgets. `install.py` puts the chains where Gadgetron finds them.
"""
