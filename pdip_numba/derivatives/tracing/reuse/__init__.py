"""What lets one trace serve many calls: what it read, and its data as inputs."""
