"""Questions that are answered by solving many times: inverse problems, families and modes."""
