"""Tools around the reconstruction: simulation, validation, planning and reports."""
