"""Everything that acts on the coil axis: prewhitening, compression and the coil combinations."""
