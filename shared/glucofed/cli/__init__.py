"""The `glucofed` command and the subcommands that work on files. Each imports its work only when called."""
