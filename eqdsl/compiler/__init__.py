"""The driver: from a model's source to an analysed system with parameter values."""
