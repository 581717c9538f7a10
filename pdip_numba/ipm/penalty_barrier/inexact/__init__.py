"""The plug-in for functions whose derivatives are approximated. Start at `_plug_in`."""
