"""`subcure repair-many` under spark-submit, with the same arguments."""

from subcure_spark.cli import job

if __name__ == "__main__":
    job("repair-many")
