"""Every combination of the options of `optvb.effects` obeys the invariances, or is refused."""
