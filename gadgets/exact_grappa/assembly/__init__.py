"""From acquisitions to volumes: collect the lines of each volume, then assemble them."""
