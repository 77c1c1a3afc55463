"""The subcommands of `nmjax`."""
