"""The five gadgets, and the message that `calibrate` sends to both branches of the chain.

A gadget is a function from an iterable of messages to an iterator of messages. It knows nothing of
its host, so the same code runs in `replay`, in `serve` and in Gadgetron.
"""
