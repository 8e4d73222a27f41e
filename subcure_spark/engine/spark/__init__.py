"""The Spark engine. It uses only calls that Spark Connect has too."""
