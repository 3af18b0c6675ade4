"""The one loop that `APG`, ask/tell and `Front` share. It works on arrays, without pymoo."""
