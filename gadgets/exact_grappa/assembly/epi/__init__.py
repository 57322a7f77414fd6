"""EPI: its timing, its shots and their ghost correction."""
