"""Measurements of speed, memory and image error. They are not tests."""
