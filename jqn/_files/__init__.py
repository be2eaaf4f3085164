"""States and results outside the process: files, exported programs and pickles."""
