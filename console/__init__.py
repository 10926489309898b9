"""What a broker serves to dispatchers and their programs: the HTTP API and the console."""
