"""A thin command line: parse, call, print."""
