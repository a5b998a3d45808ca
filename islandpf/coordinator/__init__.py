"""The coordinator keeps the streams, places their islands on workers, and runs their time loops."""
