"""Turns CoolProp's data of a pure fluid into a package that extends `Fluids.PureFluid`."""
