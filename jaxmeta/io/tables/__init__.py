"""A file as people save it, turned into a table of cells. Every reader starts from one."""
