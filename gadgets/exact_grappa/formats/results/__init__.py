"""Result files, and the formats that results are exported to."""
