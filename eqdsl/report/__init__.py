"""How results look to people: quantities, tables, figures and progress."""
