from hypothesis import settings

# The same examples on every run, with no clock and nothing stored.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
