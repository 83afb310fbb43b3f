"""The intermediate representation: operations, expressions, equation families and the flat model."""
