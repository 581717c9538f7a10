"""Where derivatives come from: given, traced or approximated. Internal."""
