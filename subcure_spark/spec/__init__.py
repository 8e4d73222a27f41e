"""What is asked: the roles of columns, the target and the options. It loads no numerical library."""
