"""From volumes to models: choose each volume's ACS and noise, then fit."""
