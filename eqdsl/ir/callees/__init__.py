"""What call nodes call: compiled functions, loops and iterations, and their derivatives."""
