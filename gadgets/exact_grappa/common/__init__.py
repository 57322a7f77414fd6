"""What every layer needs: errors, diagnostics, size limits, settings, threads and the store.

This is the lowest layer, so it imports nothing from the rest of the package.
"""
