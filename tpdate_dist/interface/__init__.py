"""What Python, the commands and job files share: settings, errors, messages and progress."""
