"""Measurements that take too long for the tests. README.md lists them."""
