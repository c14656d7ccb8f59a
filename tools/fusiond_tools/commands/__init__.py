"""One module a `fusionctl` command: `configure(parser)` adds its flags, and `run(options)` does it."""
