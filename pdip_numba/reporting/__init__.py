"""What a solve shows to people: messages, iterates and plots. Internal."""
