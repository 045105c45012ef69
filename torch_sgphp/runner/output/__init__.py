"""What commands print and write: the run folder, its summary, tables and figures."""
