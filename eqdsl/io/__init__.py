"""Reading and writing files: text, tables and safe output."""
