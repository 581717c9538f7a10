"""The plug-in for traced functions with kinks. Start at `_plug_in`."""
