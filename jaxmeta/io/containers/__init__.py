"""Files of any format, opened into tables, arrays and maps. Nothing in them is executed."""
