"""`Tables.curve`, `Tables.map` and the Standard Library's tables, from their arguments to call nodes."""
