"""The steps by which `read_curve` turns text into columns: lines, rows, a table, its names."""
