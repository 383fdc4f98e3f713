from rtdjax.cli.main import main

main()
