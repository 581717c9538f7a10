"""What programs that drive Ipopt expect of its command."""
