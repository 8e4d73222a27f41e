VERSION = "0.3.0"
TOOL = "subcure-spark"
