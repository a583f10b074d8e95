"""A project's files, its params, and the stages that DVC runs on them."""
