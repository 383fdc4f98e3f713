from rtdjax.cli.main import launch

launch()
