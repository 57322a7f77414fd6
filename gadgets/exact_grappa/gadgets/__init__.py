"""The gadgets. Each maps an iterable of messages to another, and knows nothing of its host."""
