"""What programs that drive Ipopt expect of its options and its log, by command or by cyipopt."""
