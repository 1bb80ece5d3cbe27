"""The subcommands. Each is the module of its name, with a function ``run(args)``."""
