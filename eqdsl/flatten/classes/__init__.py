"""Classes as their text describes them: members, modifiers, inheritance and the lookup of names."""
