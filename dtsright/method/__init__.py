"""The paper's method alone: Algorithm 1, ``ts_right``, and the replay that makes it cheap."""
